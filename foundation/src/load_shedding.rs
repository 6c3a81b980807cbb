//! A bound on work in progress. What exceeds it is refused at once, not queued.

use axum::http::StatusCode;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::metrics::METRICS;
use crate::{Error, Result};

pub struct Admission {
    /// Names it in the metrics.
    queue: &'static str,
    places: Semaphore,
}

impl Admission {
    pub fn new(queue: &'static str, places: usize) -> Self {
        METRICS.shed.add(queue, 0);
        Self { queue, places: Semaphore::new(places) }
    }

    pub fn enter(&self) -> Result<SemaphorePermit<'_>> {
        self.places.try_acquire().map_err(|_| {
            METRICS.shed.add(self.queue, 1);
            let detail = "The server has more work than it can take. Try again shortly.";
            Error::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail)
        })
    }
}
