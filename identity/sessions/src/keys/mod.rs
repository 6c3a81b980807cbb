//! Signing keys: sealed in the database, kept in memory, and rotated without a gap.

pub mod config;
pub mod hs256;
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
use crate::keys::store::KeyView;

/// Each key with the time from which it signs, newest first.
type Ring = Vec<(DateTime, Arc<Key>)>;

#[derive(Default)]
pub struct Keys {
    ring: RwLock<Arc<Ring>>,
    losses: AtomicU64,
    /// Keeps an older reading from replacing a newer one.
    reloading: tokio::sync::Mutex<()>,
}

#[derive(Serialize)]
pub struct Header<'a> {
    alg: Algorithm,
    typ: &'a str,
    kid: &'a str,
}

impl Keys {
    /// Picks up the keys that have come or gone.
    pub async fn reload(&self, cx: &Context) -> Result<()> {
        let _turn = self.reloading.lock().await;
        let mut stored = store::list(&cx.db).await?;
        stored.retain(|key| key.expires_at.is_none_or(|end| end > cx.now()));
        let mut ring = Ring::new();
        for KeyView { id, algorithm, active_at, .. } in &stored {
            if let Some(key) = self.find(id) {
                ring.push((*active_at, key));
            } else if let Some(sealed) = store::sealed(&cx.db, id).await? {
                let der: Vec<u8> = cx.data_key.open(&purpose(id), &sealed)?;
                ring.push((*active_at, Key::parse(*algorithm, &der)?.into()));
            }
        }
        let is_kept = |(_, key): &(_, Arc<Key>)| stored.iter().any(|kept| kept.id == key.jwk.kid);
        let has_lost = !self.ring().iter().all(is_kept);
        *self.ring.write().unwrap_or_else(PoisonError::into_inner) = ring.into();
        self.losses.fetch_add(has_lost.into(), Ordering::SeqCst);
        Ok(())
    }

    /// Rises when a key goes. What was checked before then must be checked again.
    pub(crate) fn losses(&self) -> u64 {
        self.losses.load(Ordering::SeqCst)
    }

    /// A compact JWS.
    pub fn sign(
        &self,
        alg: Algorithm,
        now: DateTime,
        typ: &str,
        claims: &impl Serialize,
    ) -> Result<String> {
        let ring = self.ring();
        let mut keys = ring.iter().filter(|(_, key)| key.jwk.alg == alg);
        // A clock that is behind bootstrap's finds no key active yet.
        let key =
            keys.clone().find(|(active_at, _)| *active_at <= now).or_else(|| keys.next_back());
        let (_, key) = key.ok_or_else(|| anyhow!("there is no {alg} signing key"))?;
        let header = serde_json::to_vec(&Header { alg, typ, kid: &key.jwk.kid })?;
        let signed = format!("{}.{}", base64url(header), base64url(serde_json::to_vec(claims)?));
        Ok(format!("{signed}.{}", base64url(key.sign(signed.as_bytes())?)))
    }

    /// The claims, if one of our keys signed them. Nothing else is checked.
    pub(crate) fn signed_claims<T: DeserializeOwned + Clone>(&self, token: &str) -> Option<T> {
        let key = self.find(&jsonwebtoken::decode_header(token).ok()?.kid?)?;
        let mut signature_only = Validation::new(key.jwk.alg.as_str().parse().ok()?);
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);
        Some(jsonwebtoken::decode(token, &key.verifier, &signature_only).ok()?.claims)
    }

    pub fn public(&self) -> Vec<Jwk> {
        self.ring().iter().map(|(_, key)| key.jwk.clone()).collect()
    }

    fn find(&self, id: &str) -> Option<Arc<Key>> {
        self.ring().iter().find(|(_, key)| key.jwk.kid == id).map(|(_, key)| key.clone())
    }

    fn ring(&self) -> Arc<Ring> {
        self.ring.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub fn purpose(id: &str) -> String {
    format!("signing key {id}")
}
