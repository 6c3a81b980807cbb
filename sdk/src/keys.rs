//! Fetches and caches Tenantry's public keys (its JWKS).
//!
//! A cached key is always used at once, even if the cache is stale, and the refresh then runs in
//! the background. So tokens can still be verified while Tenantry is down.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, JwkSet};
use jsonwebtoken::{Algorithm, DecodingKey};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::Error;

const REFRESH_AFTER: Duration = Duration::from_secs(300);
/// An unknown key id causes a fetch. This limit keeps tokens with invented ids from flooding
/// Tenantry with requests.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(2);

/// A key, with the only algorithm that it may be used for.
pub struct Key {
    pub algorithm: Algorithm,
    pub decoding_key: DecodingKey,
}

pub struct KeyCache {
    url: String,
    http: reqwest::Client,
    cached: RwLock<Option<KeySet>>,
    /// When the last fetch ended. The lock is held during a fetch, so only one runs at a time.
    last_fetch: Arc<Mutex<Option<Instant>>>,
}

struct KeySet {
    fetched_at: Instant,
    by_id: HashMap<String, Arc<Key>>,
}

enum Lookup {
    Found {
        key: Arc<Key>,
        is_stale: bool,
    },
    UnknownKey,
    /// No fetch has succeeded yet.
    NoKeys,
}

impl KeyCache {
    pub fn new(url: String) -> Result<Self, Error> {
        let http = crate::http_client()?;
        // Building a request reports an invalid URL now, and not at the first token.
        http.get(&url).build()?;
        Ok(Self { url, http, cached: RwLock::default(), last_fetch: Arc::default() })
    }

    /// Finds the key with this id, and fetches the keys if it is not cached.
    pub async fn find(self: &Arc<Self>, id: &str) -> Result<Arc<Key>, Error> {
        if let Lookup::Found { key, is_stale } = self.lookup(id) {
            if is_stale {
                self.refresh_in_background();
            }
            return Ok(key);
        }

        self.refresh(&mut *self.last_fetch.lock().await).await;
        match self.lookup(id) {
            Lookup::Found { key, .. } => Ok(key),
            Lookup::UnknownKey => Err(Error::InvalidToken("its key is unknown".to_owned())),
            Lookup::NoKeys => Err(Error::Unavailable(format!("no keys from {}", self.url))),
        }
    }

    fn lookup(&self, id: &str) -> Lookup {
        let cached = self.cached.read().unwrap_or_else(PoisonError::into_inner);
        let Some(set) = cached.as_ref() else { return Lookup::NoKeys };
        let Some(key) = set.by_id.get(id) else { return Lookup::UnknownKey };
        Lookup::Found { key: key.clone(), is_stale: set.fetched_at.elapsed() >= REFRESH_AFTER }
    }

    /// Starts a refresh, unless one is running already.
    fn refresh_in_background(self: &Arc<Self>) {
        if let Ok(mut last_fetch) = self.last_fetch.clone().try_lock_owned() {
            let cache = self.clone();
            tokio::spawn(async move { cache.refresh(&mut last_fetch).await });
        }
    }

    /// Replaces the cached keys. If the fetch fails, the old keys stay.
    async fn refresh(&self, last_fetch: &mut Option<Instant>) {
        if last_fetch.is_some_and(|at| at.elapsed() < MIN_FETCH_INTERVAL) {
            return;
        }
        match self.fetch().await {
            Ok(set) => *self.cached.write().unwrap_or_else(PoisonError::into_inner) = Some(set),
            Err(error) => tracing::warn!(%error, "cannot fetch Tenantry's keys"),
        }
        *last_fetch = Some(Instant::now());
    }

    async fn fetch(&self) -> reqwest::Result<KeySet> {
        let response = self.http.get(&self.url).send().await?.error_for_status()?;
        let jwks: JwkSet = response.json().await?;
        let by_id = jwks.keys.iter().filter_map(read_key).collect();
        Ok(KeySet { fetched_at: Instant::now(), by_id })
    }
}

/// Reads a JWK and its id. Skips a key that has no id, or a type that Tenantry does not use.
fn read_key(jwk: &Jwk) -> Option<(String, Arc<Key>)> {
    let algorithm = match jwk.algorithm {
        AlgorithmParameters::RSA(_) => Algorithm::RS256,
        AlgorithmParameters::EllipticCurve(_) => Algorithm::ES256,
        _ => return None,
    };
    let id = jwk.common.key_id.clone()?;
    let decoding_key = DecodingKey::from_jwk(jwk).ok()?;
    Some((id, Arc::new(Key { algorithm, decoding_key })))
}
