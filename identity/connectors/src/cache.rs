//! Caches providers' metadata, keys and service tokens in this node's memory.

use std::sync::Arc;

use chrono::TimeDelta;
use foundation::DateTime;
use moka::future::Cache;
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use crate::{ConnectorContext, ProviderError};

const MAX_BYTES: u64 = 4 * 1024 * 1024;
/// An estimate of the memory that an entry takes beyond its JSON.
const ENTRY_OVERHEAD_BYTES: usize = 256;
/// An entry younger than this is used without asking the provider.
const FRESH_FOR: TimeDelta = TimeDelta::hours(1);
/// An entry younger than this is still used when the provider fails.
const STALE_IF_ERROR_FOR: TimeDelta = TimeDelta::days(1);

/// Holds one value for each connection. The key is the connection's id and time of last change.
#[derive(Clone)]
pub struct ProviderCache(Cache<(Uuid, DateTime), Entry>);

#[derive(Clone)]
struct Entry {
    fetched_at: DateTime,
    json: Arc<str>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CacheMode {
    UseCached,
    /// Ignores the cached value, such as after a signature failed to verify with the cached keys.
    Refresh,
}

impl Default for ProviderCache {
    fn default() -> Self {
        let size_of_entry = |_: &_, entry: &Entry| {
            u32::try_from(entry.json.len() + ENTRY_OVERHEAD_BYTES).unwrap_or(u32::MAX)
        };
        Self(Cache::builder().max_capacity(MAX_BYTES).weigher(size_of_entry).build())
    }
}

impl ConnectorContext<'_> {
    /// Returns the connection's cached value if it is fresh. Otherwise runs `fetch` and caches the
    /// result.
    pub(crate) async fn cached<T: Serialize + DeserializeOwned>(
        &self,
        mode: CacheMode,
        fetch: impl Future<Output = Result<T, ProviderError>>,
    ) -> Result<T, ProviderError> {
        let ProviderCache(cache) = self.cache;
        let key = (self.connection, self.revision);
        let entry = cache.get(&key).await.filter(|_| mode == CacheMode::UseCached);
        let value_younger_than = |max_age| {
            let entry = entry.as_ref().filter(|entry| self.now < entry.fetched_at + max_age)?;
            serde_json::from_str(&entry.json).ok()
        };

        if let Some(value) = value_younger_than(FRESH_FOR) {
            return Ok(value);
        }
        let value = match fetch.await {
            Ok(value) => value,
            Err(error) => return value_younger_than(STALE_IF_ERROR_FOR).ok_or(error),
        };

        let json = serde_json::to_string(&value).map_err(ProviderError::failed)?;
        cache.insert(key, Entry { fetched_at: self.now, json: json.into() }).await;
        Ok(value)
    }
}
