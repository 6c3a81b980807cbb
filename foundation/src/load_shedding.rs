//! Load shedding: a limit on concurrent work, above which requests get a 503 instead of queueing.

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::metrics::METRICS;
use crate::{Error, ErrorCode, Result};

pub struct ConcurrencyLimit {
    /// The value of the `queue` label in the metric that counts rejected requests.
    name: &'static str,
    permits: Semaphore,
}

impl ConcurrencyLimit {
    pub fn new(name: &'static str, limit: usize) -> Self {
        // This creates the series, so that Prometheus sees the first rejection as an increase.
        METRICS.shed.add(name, 0);
        Self { name, permits: Semaphore::new(limit) }
    }

    /// Returns a permit to hold while the work runs, or fails if the limit has been reached.
    pub fn try_acquire(&self) -> Result<SemaphorePermit<'_>> {
        self.permits.try_acquire().map_err(|_| {
            METRICS.shed.add(self.name, 1);
            let detail = "The server has more work than it can take. Try again shortly.";
            Error::with_code(ErrorCode::Overloaded, detail)
        })
    }
}
