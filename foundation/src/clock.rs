//! The clock that all code asks for the current time, so that tests can move it forward.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use chrono::{SubsecRound, TimeDelta, Utc};

/// A time in UTC. The alias must have this name, by which utoipa recognises timestamps.
pub type DateTime = chrono::DateTime<Utc>;

/// The system's time plus an offset, which only tests change. Clones share the offset.
#[derive(Clone, Default)]
pub struct Clock {
    offset_millis: Arc<AtomicI64>,
}

impl Clock {
    /// The current time, cut to microseconds so that PostgreSQL stores it without rounding.
    #[expect(clippy::disallowed_methods, reason = "this is the injected clock")]
    pub fn now(&self) -> DateTime {
        let offset = TimeDelta::milliseconds(self.offset_millis.load(Ordering::Relaxed));
        Utc::now().trunc_subsecs(6) + offset
    }

    /// Moves this clock and all of its clones forward.
    pub fn advance(&self, by: TimeDelta) {
        self.offset_millis.fetch_add(by.num_milliseconds(), Ordering::Relaxed);
    }
}
