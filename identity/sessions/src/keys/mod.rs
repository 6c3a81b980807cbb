//! The keys that sign tokens: stored encrypted in the database, and cached in each node's memory.
//!
//! There is one current key for RS256 and one for ES256. Each node reloads the list of keys twice a
//! second, so signing and verifying need no query.
//!
//! # Invariants
//!
//! **In a normal rotation, a key is published before it signs.** A new key is stored with an
//! `active_at` ten minutes ahead. It is in the JWKS as soon as a node loads it, but [`Keys::sign`]
//! picks the newest key whose `active_at` has passed. Ten minutes is longer than loading the key
//! and the JWKS's cache lifetime together, so every verifier knows a key before its first token.
//!
//! **A key stays published for longer than its tokens live.** A replaced key expires one day after
//! its successor starts signing. The exception is [`rotation::OldKeys::Withdraw`], for a leaked
//! key: it deletes the old keys and activates the new ones at once, and accepts that existing
//! tokens stop working.
//!
//! **A removed key's tokens are rejected, even if their verification is cached.** A reload that
//! drops a key increases a counter, after it has swapped the keys. The verifier reads the counter
//! before it checks a signature, stores it with the result, and ignores a cached result with
//! another value.
//!
//! **Only one node performs a scheduled rotation.** Rotation takes an advisory lock, and checks the
//! keys' age again while it holds that lock.
//!
//! **A private key is never stored in plain text.** It is encrypted with the data key, under a
//! purpose that includes the key's id, so a ciphertext that is copied to another row cannot be
//! decrypted.

pub mod config;
pub(crate) mod hs256;
pub mod key;
pub mod rotation;
pub mod store;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::anyhow;
use foundation::secrets::base64url;
use foundation::{Context, DateTime, Result};
use identity_records::clients::signing_algorithm::Algorithm;
use jsonwebtoken::Validation;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::keys::key::{Jwk, Key};
use crate::keys::store::SigningKeyInfo;

struct LoadedKey {
    /// When the key starts signing.
    active_at: DateTime,
    key: Arc<Key>,
}

/// One node's copy of the signing keys.
#[derive(Default)]
pub struct Keys {
    /// The unexpired keys, newest first.
    loaded: RwLock<Arc<Vec<LoadedKey>>>,
    /// The number of reloads that have dropped a key.
    removals: AtomicU64,
    /// Held during a reload, so that an older list of keys cannot replace a newer one.
    reload_lock: tokio::sync::Mutex<()>,
}

/// The header of a JWS (RFC 7515 section 4).
#[derive(Serialize)]
struct Header<'a> {
    alg: Algorithm,
    typ: &'a str,
    kid: &'a str,
}

impl Keys {
    /// Loads the keys that are new in the database, and drops those that are deleted or expired.
    pub async fn reload(&self, cx: &Context) -> Result<()> {
        let _guard = self.reload_lock.lock().await;
        let mut stored = store::list(&cx.db).await?;
        stored.retain(|key| key.expires_at.is_none_or(|end| end > cx.now()));

        let mut keys = Vec::new();
        for SigningKeyInfo { id, algorithm, active_at, .. } in &stored {
            if let Some(key) = self.find(id) {
                keys.push(LoadedKey { active_at: *active_at, key });
            } else if let Some(sealed) = store::sealed_private_key(&cx.db, id).await? {
                let der: Vec<u8> = cx.data_key.open(&sealing_purpose(id), &sealed)?;
                let key = Arc::new(Key::parse(*algorithm, &der)?);
                keys.push(LoadedKey { active_at: *active_at, key });
            }
        }

        let is_stored = |old: &LoadedKey| stored.iter().any(|row| row.id == old.key.jwk.kid);
        let drops_a_key = !self.snapshot().iter().all(is_stored);
        *self.loaded.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(keys);
        if drops_a_key {
            self.removals.fetch_add(1, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Returns a counter that increases when a key is dropped. A signature that was verified at a
    /// lower count must be verified again.
    pub(crate) fn removals(&self) -> u64 {
        self.removals.load(Ordering::SeqCst)
    }

    /// Signs `claims` with the key that is active at `now`, and returns a compact JWS.
    pub fn sign(
        &self,
        alg: Algorithm,
        now: DateTime,
        typ: &str,
        claims: &impl Serialize,
    ) -> Result<String> {
        let keys = self.snapshot();
        let mut candidates = keys.iter().filter(|loaded| loaded.key.jwk.alg == alg);
        let newest_active = candidates.clone().find(|loaded| loaded.active_at <= now);
        // If this node's clock is behind the one that ran bootstrap, no key is active yet.
        // The oldest key is used then.
        let chosen = newest_active.or_else(|| candidates.next_back());
        let key = &chosen.ok_or_else(|| anyhow!("there is no {alg} signing key"))?.key;

        let header = serde_json::to_vec(&Header { alg, typ, kid: &key.jwk.kid })?;
        let signed = format!("{}.{}", base64url(header), base64url(serde_json::to_vec(claims)?));
        Ok(format!("{signed}.{}", base64url(key.sign(signed.as_bytes())?)))
    }

    /// Returns a token's claims if one of these keys signed it. The caller must check the claims,
    /// including the expiry.
    pub(crate) fn signed_claims<T: DeserializeOwned + Clone>(&self, token: &str) -> Option<T> {
        let key = self.find(&jsonwebtoken::decode_header(token).ok()?.kid?)?;
        let mut signature_only = Validation::new(key.jwk.alg.as_str().parse().ok()?);
        signature_only.validate_exp = false;
        signature_only.validate_aud = false;
        Some(jsonwebtoken::decode(token, &key.verifier, &signature_only).ok()?.claims)
    }

    /// Returns the public keys, for the JWKS.
    pub fn public(&self) -> Vec<Jwk> {
        self.snapshot().iter().map(|loaded| loaded.key.jwk.clone()).collect()
    }

    fn find(&self, id: &str) -> Option<Arc<Key>> {
        let keys = self.snapshot();
        keys.iter().find(|loaded| loaded.key.jwk.kid == id).map(|loaded| loaded.key.clone())
    }

    fn snapshot(&self) -> Arc<Vec<LoadedKey>> {
        self.loaded.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// The purpose under which a private key is encrypted. Stored keys depend on this exact text.
fn sealing_purpose(id: &str) -> String {
    format!("signing key {id}")
}
