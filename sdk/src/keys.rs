//! Tenantry's public keys, cached.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, JwkSet};
use jsonwebtoken::{Algorithm, DecodingKey};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::Error;

const FRESH: Duration = Duration::from_secs(300);
/// Made-up key ids must not turn into a flood of requests.
const BETWEEN_TRIES: Duration = Duration::from_secs(2);

pub type Key = Arc<(Algorithm, DecodingKey)>;

pub struct Keys {
    url: String,
    http: reqwest::Client,
    known: RwLock<Option<(Instant, HashMap<String, Key>)>>,
    last_try: Arc<Mutex<Option<Instant>>>,
}

impl Keys {
    pub fn new(url: String) -> Result<Self, Error> {
        let http = crate::http()?;
        http.get(&url).build()?;
        Ok(Self { url, http, known: RwLock::default(), last_try: Arc::default() })
    }

    /// The key, if any keys are known, and whether they are fresh.
    fn look(&self, id: &str) -> Option<(Option<Key>, bool)> {
        let known = self.known.read().unwrap_or_else(PoisonError::into_inner);
        known.as_ref().map(|(at, keys)| (keys.get(id).cloned(), at.elapsed() < FRESH))
    }

    pub async fn find(self: &Arc<Self>, id: &str) -> Result<Key, Error> {
        if let Some((Some(key), is_fresh)) = self.look(id) {
            if !is_fresh && let Ok(mut last_try) = self.last_try.clone().try_lock_owned() {
                let keys = self.clone();
                tokio::spawn(async move { keys.refresh(&mut last_try).await });
            }
            return Ok(key);
        }
        self.refresh(&mut *self.last_try.lock().await).await;
        let (key, _) = self
            .look(id)
            .ok_or_else(|| Error::Unavailable(format!("no keys from {}", self.url)))?;
        key.ok_or_else(|| Error::InvalidToken("its key is unknown".to_owned()))
    }

    async fn refresh(&self, last_try: &mut Option<Instant>) {
        if last_try.is_some_and(|at| at.elapsed() < BETWEEN_TRIES) {
            return;
        }
        match self.fetch().await {
            Ok(keys) => {
                *self.known.write().unwrap_or_else(PoisonError::into_inner) =
                    Some((Instant::now(), keys))
            }
            Err(error) => tracing::warn!(%error, "cannot fetch Tenantry's keys"),
        }
        *last_try = Some(Instant::now());
    }

    async fn fetch(&self) -> reqwest::Result<HashMap<String, Key>> {
        let set: JwkSet = self.http.get(&self.url).send().await?.error_for_status()?.json().await?;
        let keys = set.keys.iter().filter_map(|jwk| {
            let algorithm = match jwk.algorithm {
                AlgorithmParameters::RSA(_) => Algorithm::RS256,
                AlgorithmParameters::EllipticCurve(_) => Algorithm::ES256,
                _ => return None,
            };
            Some((
                jwk.common.key_id.clone()?,
                Arc::new((algorithm, DecodingKey::from_jwk(jwk).ok()?)),
            ))
        });
        Ok(keys.collect())
    }
}
