//! Claims due jobs, runs them under a renewed lease and stores how they ended.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::store::{self, Claimed};
use super::{Failure, Handlers, Lane, Lease, Retry, backend};
use crate::db::Db;
use crate::http::with_request_id;
use crate::metrics::METRICS;
use crate::trace;

/// How soon other nodes' jobs and due retries are noticed.
const TICK: Duration = Duration::from_millis(250);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(2);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

/// Works on `lanes` until `stop` is cancelled, then finishes the jobs that have begun.
pub async fn run(db: Db, handlers: Handlers, lanes: &[Lane], stop: CancellationToken) {
    let handlers = Arc::new(handlers);
    let mut tasks = JoinSet::new();
    for &lane in lanes {
        let (sender, receiver) = unbounded_channel();
        let runner = Arc::new(Runner { db: db.clone(), handlers: handlers.clone(), lane });
        tasks.spawn(feed(db.clone(), lane, sender, stop.clone()));
        tasks.spawn(backend::work(lane, receiver, runner));
    }
    tasks.join_all().await;
}

pub(super) struct Attempt {
    pub job: Claimed,
    slot: OwnedSemaphorePermit,
}

/// Claims only as many jobs as can start at once: one that waited would outlive its lease.
async fn feed(db: Db, lane: Lane, sender: UnboundedSender<Attempt>, stop: CancellationToken) {
    let slots = Arc::new(Semaphore::new(lane.concurrency()));
    while !stop.is_cancelled() && !sender.is_closed() {
        let free: Vec<_> = std::iter::from_fn(|| slots.clone().try_acquire_owned().ok()).collect();
        let mut pause = TICK;
        if !free.is_empty() && !db.is_down() {
            match store::claim(&db, lane, free.len()).await {
                Ok(jobs) => jobs.into_iter().zip(free).for_each(|(job, slot)| {
                    sender.send(Attempt { job, slot }).ok();
                }),
                Err(error) => {
                    tracing::warn!(%lane, %error, "cannot claim jobs");
                    drop(free);
                    pause = PAUSE_AFTER_ERROR;
                }
            }
        }
        tokio::select! {
            () = stop.cancelled() => {}
            () = db.bells().rung(lane) => {}
            () = tokio::time::sleep(pause) => {}
        }
    }
}

pub(super) struct Runner {
    db: Db,
    handlers: Arc<Handlers>,
    lane: Lane,
}

impl Runner {
    pub(super) async fn run(&self, Attempt { job, slot }: Attempt) {
        let span = tracing::info_span!(
            "job",
            kind = job.kind,
            attempt = job.attempts,
            request_id = job.request_id,
            tenant_id = job.tenant_id.map(display),
        );
        let span = trace::resume(span, job.trace_parent.as_deref());
        trace::describe(&span, || job.kind.clone());
        self.attempt(&job).instrument(span).await;
        drop(slot);
        // The slot is free, and so is the next job with this one's ordering key.
        self.db.bells().ring(self.lane);
    }

    async fn attempt(&self, job: &Claimed) {
        let (lease, started) = (Lease::of(job), Instant::now());
        let handler = self.handlers.run(&job.kind, job.payload.0.clone(), lease.clone());
        let handler = with_request_id(job.request_id.clone(), handler).in_current_span();
        // Its own task turns a panic into a failure that is stored like any other.
        let handler = AbortOnDropHandle::new(tokio::spawn(handler));
        let outcome = tokio::select! {
            outcome = handler => outcome.unwrap_or_else(|panic| Err(Failure::transient(panic))),
            () = lease.keep(&self.db) => return tracing::debug!("the job is no longer ours"),
        };
        let ending = match &outcome {
            Ok(()) => "ok",
            Err(Failure { retry: Retry::Waiting(_), .. }) => "waiting",
            Err(_) => "failed",
        };
        METRICS.jobs.observe([&job.kind, ending], started.elapsed());
        let stored = match outcome {
            Ok(()) => lease.finish(&self.db).await,
            Err(Failure { cause, retry }) => {
                let delay = match retry {
                    Retry::Never => None,
                    Retry::WithBackoff => Some(backoff(job.attempts)),
                    Retry::After(delay) | Retry::Waiting(delay) => Some(delay),
                };
                let has_failed = !matches!(retry, Retry::Waiting(_));
                if has_failed {
                    let retry_in_millis = delay.map(|delay| delay.as_millis() as u64);
                    tracing::warn!(cause, retry_in_millis, "job failed");
                }
                let retry_at = delay.map(|delay| self.db.clock().now() + delay);
                store::release(
                    &self.db,
                    job,
                    &cause,
                    retry_at,
                    job.attempts - i32::from(!has_failed),
                )
                .await
            }
        };
        if let Err(error) = stored {
            tracing::warn!(%error, "cannot store the job's outcome, so it will run again");
        }
    }
}

/// Doubles from one second.
fn backoff(attempt: i32) -> Duration {
    jitter(Duration::from_secs(1 << (attempt - 1).clamp(0, 16)).min(MAX_BACKOFF))
}

/// Takes up to half off at random, so that retries spread out.
pub fn jitter(full: Duration) -> Duration {
    let [random] = crate::secrets::random_bytes();
    Duration::from_millis(full.as_millis() as u64 * (256 + u64::from(random)) / 512)
}
