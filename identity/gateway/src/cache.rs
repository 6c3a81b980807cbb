//! A bounded cache of database reads, which falls back on stale entries during an outage.

use std::hash::Hash;
use std::time::Duration;

use chrono::TimeDelta;
use foundation::{DateTime, Error, ErrorCode, Result};
use identity_sessions::Sessions;
use moka::sync::Cache;

const MAX_BYTES: u64 = 4 * 1024 * 1024;
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// An entry that nobody has asked for in this time is dropped.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct FallbackCache<K, V> {
    /// Each value, with the time at which it was read.
    entries: Cache<K, (DateTime, V)>,
    fresh_for: TimeDelta,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static> FallbackCache<K, V> {
    /// `entry_bytes` is the rough size of one entry, from which the capacity follows.
    pub fn new(fresh_for: TimeDelta, entry_bytes: u64) -> Self {
        let capacity = MAX_BYTES / entry_bytes;
        let entries = Cache::builder().max_capacity(capacity).time_to_idle(IDLE_TIMEOUT).build();
        Self { entries, fresh_for }
    }

    /// Returns the cached value if it is fresh and not `is_outdated`, and otherwise calls `read`.
    /// If that fails, returns the cached value however old it is.
    pub async fn get<F: Future<Output = Result<V>>>(
        &self,
        sessions: &Sessions,
        key: K,
        is_outdated: impl FnOnce(&V) -> bool,
        read: impl FnOnce() -> F,
    ) -> Result<V> {
        let now = sessions.cx.now();
        let cached = self.entries.get(&key);
        if let Some((read_at, value)) = &cached
            && now < *read_at + self.fresh_for
            && !is_outdated(value)
        {
            return Ok(value.clone());
        }

        // Revocations are polled twice a second. While that fails, the database is known to be
        // down, and the request should not wait for a timeout of its own.
        let result = if sessions.verifier.revocations.is_failing() {
            Err(database_unavailable())
        } else {
            let in_time = tokio::time::timeout(READ_TIMEOUT, Box::pin(read())).await;
            in_time.unwrap_or_else(|_| Err(database_unavailable()))
        };
        match result {
            Ok(value) => {
                self.entries.insert(key, (now, value.clone()));
                Ok(value)
            }
            Err(error) => cached.map(|(_, stale)| stale).ok_or(error),
        }
    }
}

pub fn database_unavailable() -> Error {
    Error::with_code(ErrorCode::Unavailable, "The database is unavailable.")
}
