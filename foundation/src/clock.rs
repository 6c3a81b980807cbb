//! The one source of the current time.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use chrono::{SubsecRound, TimeDelta, Utc};

/// utoipa recognises a timestamp by this name.
pub type DateTime = chrono::DateTime<Utc>;

/// The system's time plus an offset that clones share, so that a test can skip ahead.
#[derive(Clone, Default)]
pub struct Clock {
    offset_millis: Arc<AtomicI64>,
}

impl Clock {
    /// The time in whole microseconds, which is what PostgreSQL stores.
    #[expect(clippy::disallowed_methods, reason = "this is the injected clock")]
    pub fn now(&self) -> DateTime {
        let offset = TimeDelta::milliseconds(self.offset_millis.load(Ordering::Relaxed));
        Utc::now().trunc_subsecs(6) + offset
    }

    pub fn advance(&self, by: TimeDelta) {
        self.offset_millis.fetch_add(by.num_milliseconds(), Ordering::Relaxed);
    }
}
