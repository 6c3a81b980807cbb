//! One attempt at a claimed job, and how its outcome is recorded.

use std::time::{Duration, Instant};

use tracing::Span;

use super::poller::Slot;
use super::store::{self, ClaimedJob};
use super::{Failure, Lease};
use crate::db::Db;
use crate::metrics::METRICS;
use crate::{Result, trace};

pub(super) struct Attempt {
    pub db: Db,
    pub job: ClaimedJob,
    pub lease: Lease,
    pub timeout: Duration,
    /// The span of everything that is logged for this attempt.
    pub span: Span,
    started: Instant,
    _slot: Slot,
}

/// How an attempt ended.
pub(super) enum Outcome {
    Succeeded,
    /// The handler returned a failure, panicked or timed out.
    Failed(Failure),
    /// The job was deleted, or another worker took it over, while the handler was running.
    LeaseLost,
}

impl Attempt {
    pub(super) fn new(db: Db, job: ClaimedJob, timeout: Duration, slot: Slot) -> Self {
        let span = tracing::info_span!(
            "job",
            kind = job.kind,
            attempt = job.attempts,
            request_id = job.request_id,
            tenant_id = job.tenant_id.map(display),
        );
        let span = trace::with_parent(span, job.trace_parent.as_deref());
        trace::set_name(&span, || job.kind.clone());
        let lease = Lease::of(&job);
        Self { db, job, lease, timeout, span, started: Instant::now(), _slot: slot }
    }

    /// Stores the outcome in the job's row, and counts it in the metrics.
    pub(super) async fn record(&self, outcome: Outcome) {
        let stored = match outcome {
            Outcome::Succeeded => {
                self.observe_duration("ok");
                self.lease.delete_job(&self.db).await
            }
            Outcome::Failed(failure) => self.record_failure(failure).await,
            Outcome::LeaseLost => {
                tracing::debug!("the job is no longer ours");
                return;
            }
        };
        if let Err(error) = stored {
            tracing::warn!(%error, "cannot store the job's outcome, so it will run again");
        }
    }

    async fn record_failure(&self, failure: Failure) -> Result<()> {
        let delay = failure.retry.delay(self.job.attempts);
        let mut counted_attempts = self.job.attempts;
        if failure.is_waiting() {
            self.observe_duration("waiting");
            // The claim counted this attempt, but waiting is not a failed attempt.
            counted_attempts -= 1;
        } else {
            self.observe_duration("failed");
            let retry_in_millis = delay.map(|delay| delay.as_millis() as u64);
            tracing::warn!(cause = failure.cause, retry_in_millis, "job failed");
        }

        let lease = self.job.lease_key();
        match delay {
            Some(delay) => {
                store::schedule_retry(&self.db, lease, &failure.cause, counted_attempts, delay)
                    .await
            }
            None => store::mark_failed(&self.db, lease, &failure.cause).await,
        }
    }

    fn observe_duration(&self, outcome: &str) {
        METRICS.jobs.observe([&self.job.kind, outcome], self.started.elapsed());
    }
}
