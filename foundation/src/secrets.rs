//! Encryption of stored secrets, and helpers for random tokens and hashes.
//!
//! To "seal" a value is to serialize it as JSON and encrypt it with AES-256-GCM, which also
//! detects any change. To "open" a sealed value is the reverse.

use anyhow::{Context, anyhow};
use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::{constant_time, digest, hkdf, hmac};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;

const MIN_KEY_CHARS: usize = 32;
/// The first byte of a sealed value. In version 1, the nonce and the ciphertext follow it.
const FORMAT_VERSION: u8 = 1;

/// The master key or the data key. It is never used directly: a separate key is derived from it
/// for each purpose, with HKDF.
pub struct SealingKey(hkdf::Prk);

impl SealingKey {
    /// Accepts any random text, so that hex, Base64 and a password manager's output all work.
    pub fn new(material: &str) -> Result<Self, String> {
        let material = material.trim();
        if material.len() < MIN_KEY_CHARS {
            return Err(format!(
                "must be at least {MIN_KEY_CHARS} random characters; \
                 `openssl rand -base64 32` makes some"
            ));
        }
        let salt = hkdf::Salt::new(hkdf::HKDF_SHA256, b"tenantry master key");
        Ok(Self(salt.extract(material.as_bytes())))
    }

    /// Encrypts `value`, so that it can be opened only with the same `purpose`.
    ///
    /// For a stored value, `purpose` should contain the id of its row. Then someone who can write
    /// to the database cannot copy the value to another row. A released purpose must never change.
    pub fn seal(&self, purpose: &str, value: &impl Serialize) -> Result<Vec<u8>> {
        let mut buffer = serde_json::to_vec(value)?;
        let key = self.key_for(purpose)?;
        let nonce =
            key.seal_in_place_append_tag(Aad::empty(), &mut buffer).context("cannot encrypt")?;
        Ok([&[FORMAT_VERSION][..], nonce.as_ref(), &buffer].concat())
    }

    /// Decrypts a value. Fails if it was changed, or sealed with another key or purpose.
    pub fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &[u8]) -> Result<T> {
        let unreadable = || anyhow!("the key does not open the stored {purpose}");
        let body = sealed.strip_prefix(&[FORMAT_VERSION]).ok_or_else(unreadable)?;
        let (nonce, ciphertext) = body.split_first_chunk::<NONCE_LEN>().ok_or_else(unreadable)?;

        let key = self.key_for(purpose)?;
        let mut buffer = ciphertext.to_vec();
        let plaintext = key
            .open_in_place(Nonce::from(nonce), Aad::empty(), &mut buffer)
            .map_err(|_| unreadable())?;
        Ok(serde_json::from_slice(plaintext)?)
    }

    /// Like [`Self::seal`], but returns Base64url text, for use in a URL or a JSON document.
    pub fn seal_text(&self, purpose: &str, value: &impl Serialize) -> Result<String> {
        self.seal(purpose, value).map(base64url)
    }

    /// Opens the result of [`Self::seal_text`].
    pub fn open_text<T: DeserializeOwned>(&self, purpose: &str, sealed: &str) -> Result<T> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).context("sealed text is not Base64")?;
        self.open(purpose, &bytes)
    }

    /// An HMAC of `text`. Use this instead of a plain hash for text that may contain a password,
    /// because nobody can test guesses against it without the key.
    pub fn fingerprint(&self, text: &str) -> Result<Vec<u8>> {
        let key =
            self.0.expand(&[b"fingerprint"], hmac::HMAC_SHA256).context("cannot derive a key")?;
        Ok(hmac::sign(&key.into(), text.as_bytes()).as_ref().to_vec())
    }

    /// A UUID that looks random, but is always the same for the same text.
    pub fn derive_id(&self, text: &str) -> Result<uuid::Uuid> {
        let bytes = self.fingerprint(text)?.first_chunk().copied().unwrap_or_default();
        Ok(uuid::Builder::from_random_bytes(bytes).into_uuid())
    }

    fn key_for(&self, purpose: &str) -> anyhow::Result<RandomizedNonceKey> {
        let mut key = [0; 32];
        self.0.expand(&[purpose.as_bytes()], &AES_256_GCM)?.fill(&mut key)?;
        Ok(RandomizedNonceKey::new(&AES_256_GCM, &key)?)
    }
}

/// Bytes from a cryptographically secure random source.
#[expect(clippy::expect_used, reason = "nothing is safe to do without randomness")]
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random source failed");
    bytes
}

/// 256 random bits as hex. Hex needs no escaping in URLs or shells, and a double click selects all
/// of it.
pub fn random_token() -> String {
    hex::encode(random_bytes::<32>())
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    digest::digest(&digest::SHA256, bytes.as_ref()).as_ref().to_vec()
}

/// Compares two secrets, in a time that does not reveal where they differ.
pub fn constant_time_eq(left: impl AsRef<[u8]>, right: impl AsRef<[u8]>) -> bool {
    constant_time::verify_slices_are_equal(left.as_ref(), right.as_ref()).is_ok()
}

/// Encodes as Base64url without padding.
pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opening_fails_with_another_purpose_or_key_or_after_a_change() {
        let key = SealingKey::new(&random_token()).unwrap();
        let mut sealed = key.seal("seed", &"hunter2").unwrap();
        assert_eq!(key.open::<String>("seed", &sealed).unwrap(), "hunter2");
        assert!(key.open::<String>("mail", &sealed).is_err());
        assert!(SealingKey::new(&random_token()).unwrap().open::<String>("seed", &sealed).is_err());
        sealed[15] ^= 1;
        assert!(key.open::<String>("seed", &sealed).is_err());
    }
}
