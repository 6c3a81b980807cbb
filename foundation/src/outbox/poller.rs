//! Claims a lane's due jobs, and sends them to the lane's worker.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::attempt::Attempt;
use super::{Handlers, Lane, store};
use crate::Result;
use crate::db::Db;

/// How soon the poller notices jobs that other nodes enqueued, and retries that have become due.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(2);

pub(super) struct Poller {
    db: Db,
    lane: Lane,
    handlers: Arc<Handlers>,
    to_worker: UnboundedSender<Attempt>,
    /// One permit for each job that this node may run in the lane at once.
    slots: Arc<Semaphore>,
}

impl Poller {
    pub(super) fn new(
        db: Db,
        lane: Lane,
        handlers: Arc<Handlers>,
        to_worker: UnboundedSender<Attempt>,
    ) -> Self {
        let slots = Arc::new(Semaphore::new(lane.concurrency()));
        Self { db, lane, handlers, to_worker, slots }
    }

    /// Polls until `stop` is cancelled. Returning closes the channel, which stops the worker.
    pub(super) async fn run(self, stop: CancellationToken) {
        while !stop.is_cancelled() && !self.to_worker.is_closed() {
            let pause = match self.claim_due_jobs().await {
                Ok(()) => POLL_INTERVAL,
                Err(error) => {
                    tracing::warn!(lane = %self.lane, %error, "cannot claim jobs");
                    PAUSE_AFTER_ERROR
                }
            };
            tokio::select! {
                () = stop.cancelled() => {}
                () = self.db.lane_wakers().wait(self.lane) => {}
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    /// Claims only as many jobs as can start immediately. Nothing renews the lease of a job that
    /// has not started, so it would expire while the job waited for a slot.
    async fn claim_due_jobs(&self) -> Result<()> {
        let mut permits = Vec::new();
        while let Ok(permit) = self.slots.clone().try_acquire_owned() {
            permits.push(permit);
        }
        if permits.is_empty() || self.db.is_down() {
            return Ok(());
        }

        let jobs = store::claim(&self.db, self.lane, permits.len()).await?;
        for (job, permit) in jobs.into_iter().zip(permits) {
            let timeout = self.handlers.timeout(&job.kind, self.lane);
            let slot = Slot { permit: Some(permit), db: self.db.clone(), lane: self.lane };
            let attempt = Attempt::new(self.db.clone(), job, timeout, slot);
            // This fails only if the worker has stopped. Then the lease expires, and the job is
            // due again.
            self.to_worker.send(attempt).ok();
        }
        Ok(())
    }
}

/// Counts one running attempt against the lane's concurrency limit, until it is dropped.
pub(super) struct Slot {
    /// Only `drop` takes the permit out.
    permit: Option<OwnedSemaphorePermit>,
    db: Db,
    lane: Lane,
}

/// Wakes the poller, which can now claim another job: perhaps the next one with the same ordering
/// key. The permit is returned first, so that the poller finds it.
impl Drop for Slot {
    fn drop(&mut self) {
        drop(self.permit.take());
        self.db.lane_wakers().wake(self.lane);
    }
}
