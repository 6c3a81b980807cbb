//! What a node keeps from providers between sign-ins: metadata, keys and service tokens.

use std::sync::Arc;

use chrono::TimeDelta;
use foundation::DateTime;
use moka::future::Cache;
use uuid::Uuid;

use super::{ConnectorContext, ProviderError};

const MAX_BYTES: u64 = 4 * 1024 * 1024;
const FRESH: TimeDelta = TimeDelta::hours(1);
/// How long an old copy stands in while no new one can be had.
const USABLE: TimeDelta = TimeDelta::days(1);

#[derive(Clone)]
pub struct ProviderCache(Cache<(Uuid, DateTime), (DateTime, Arc<str>)>);

impl Default for ProviderCache {
    fn default() -> Self {
        let weigh =
            |_: &_, (_, json): &(_, Arc<str>)| u32::try_from(json.len() + 256).unwrap_or(u32::MAX);
        Self(Cache::builder().max_capacity(MAX_BYTES).weigher(weigh).build())
    }
}

impl ConnectorContext<'_> {
    /// What `fetch` gave for this connection within the hour, unless it is asked for `anew`.
    pub(super) async fn remembered<T: serde::Serialize + serde::de::DeserializeOwned>(
        &self,
        anew: bool,
        fetch: impl Future<Output = Result<T, ProviderError>>,
    ) -> Result<T, ProviderError> {
        let (ProviderCache(cache), key) = (self.memory, (self.connection, self.revision));
        let known = cache.get(&key).await.filter(|_| !anew);
        let within = |age| {
            let (_, json) = known.as_ref().filter(|(at, _)| self.now < *at + age)?;
            serde_json::from_str(json).ok()
        };
        if let Some(fresh) = within(FRESH) {
            return Ok(fresh);
        }
        let fetched = match fetch.await {
            Ok(fetched) => fetched,
            Err(fault) => return within(USABLE).ok_or(fault),
        };
        let json = serde_json::to_string(&fetched).map_err(ProviderError::failed)?;
        cache.insert(key, (self.now, json.into())).await;
        Ok(fetched)
    }
}
