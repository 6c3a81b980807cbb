//! A bounded cache of what was read from the database, whose old entries outlast an outage.

use std::hash::Hash;
use std::time::Duration;

use chrono::TimeDelta;
use foundation::{DateTime, Error, ErrorCode, Result};
use identity_sessions::Sessions;
use moka::sync::Cache;

const MAX_BYTES: u64 = 4 * 1024 * 1024;
const READ_WITHIN: Duration = Duration::from_secs(10);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

pub struct Recent<K, V> {
    entries: Cache<K, (DateTime, V)>,
    fresh_for: TimeDelta,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Clone + Send + Sync + 'static> Recent<K, V> {
    /// `bytes` is about the size of one entry.
    pub fn new(fresh_for: TimeDelta, bytes: u64) -> Self {
        let entries =
            Cache::builder().max_capacity(MAX_BYTES / bytes).time_to_idle(FORGOTTEN_AFTER);
        Self { entries: entries.build(), fresh_for }
    }

    pub async fn get<F: Future<Output = Result<V>>>(
        &self,
        sessions: &Sessions,
        key: K,
        is_outdated: impl FnOnce(&V) -> bool,
        read: impl FnOnce() -> F,
    ) -> Result<V> {
        let (now, known) = (sessions.cx.now(), self.entries.get(&key));
        if let Some((at, value)) = &known
            && now < *at + self.fresh_for
            && !is_outdated(value)
        {
            return Ok(value.clone());
        }
        let found = match sessions.verifier.revocations.is_failing() {
            true => Err(down()),
            false => tokio::time::timeout(READ_WITHIN, Box::pin(read()))
                .await
                .unwrap_or_else(|_| Err(down())),
        };
        match found {
            Ok(value) => {
                self.entries.insert(key, (now, value.clone()));
                Ok(value)
            }
            Err(error) => known.map(|(_, value)| value).ok_or(error),
        }
    }
}

pub fn down() -> Error {
    Error::with_code(ErrorCode::Unavailable, "The database is unavailable.")
}
