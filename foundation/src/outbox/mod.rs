//! The transactional outbox: background jobs, stored in the `outbox` table.
//!
//! Code enqueues a [`Job`] in the transaction that makes the change which needs it. Workers on
//! every node claim the jobs that are due, and run the handler that is registered for each kind.
//!
//! # Invariants
//!
//! **A job exists if and only if its cause was committed.** The job is a row in the same
//! transaction as the change, so a crash cannot keep one and lose the other.
//!
//! **A job runs at least once.** A worker deletes its row only after the handler has succeeded.
//! (`Tx::discard` deletes unwanted jobs, and the sweep those that failed 30 days ago.) Claiming
//! a job does not remove it: the claim stores a random lease token, and moves `run_at` a few
//! seconds ahead. The worker keeps moving `run_at` while the handler runs. If the node dies,
//! `run_at` passes and the job is simply due again. So a handler may run twice, and it may be
//! dropped at any `await`. Every handler must be safe under both.
//!
//! **Only the worker that holds the lease can commit the job's result.** A worker that was frozen
//! or cut off may go on running after another worker has claimed the job. The lease token is a
//! fencing token against that: [`Lease`] changes the job's row, on the condition that it still has
//! this token, inside the handler's own transaction. If no row matches, the transaction is rolled
//! back. This protects our database only. A handler that calls another system needs its own
//! protection there, such as an idempotency key.
//!
//! **Jobs with the same lane and ordering key run one at a time, oldest first.** A job is claimed
//! only if no older job has its key, and no job with its key has a live lease. A job that waits for
//! a retry therefore blocks the jobs behind it. A job that has failed permanently does not.
//!
//! **Every attempt ends.** A handler that hangs would have its lease renewed for ever, so each
//! attempt has a timeout. An attempt that times out or panics counts as a transient failure: its
//! cause is stored, and the job is retried with backoff.
//!
//! # What apalis does, and what we do
//!
//! Each lane has one apalis worker. apalis runs each attempt in a task, catches panics, enforces
//! the timeout, passes the result to our acknowledger, and waits for running attempts at shutdown.
//! The queue itself is ours: the table, claims, ordering keys, leases and backoff. apalis's own SQL
//! backends cannot enqueue in our transactions, order jobs by key, or fence a lease.

mod attempt;
mod backend;
mod failure;
mod handlers;
pub mod inspection;
mod lane;
mod lease;
mod poller;
mod store;
mod worker;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use failure::{Failure, MAX_ATTEMPTS, Retry, jitter};
pub use handlers::{Handler, Handlers};
pub use lane::Lane;
pub(crate) use lane::LaneWakers;
pub use lease::Lease;
pub use store::sweep;
pub(crate) use store::{Condition, NewJob};

use crate::db::{Db, Tx};
use crate::{DateTime, Result, TenantId};

/// A job's payload, which is stored as JSON. Its handler must be safe to run twice.
pub trait Job: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Selects the handler. Stored jobs contain this text, so it must never change.
    const KIND: &'static str;

    fn lane(&self) -> Lane;

    /// The tenant that the job works for, if it works for one.
    fn tenant(&self) -> Option<TenantId>;

    /// Jobs of one lane with the same key run one at a time, oldest first.
    fn ordering_key(&self) -> Option<String> {
        None
    }
}

/// Runs the jobs of `lanes` until `stop` is cancelled, and then waits for the running attempts.
pub async fn run(db: Db, handlers: Handlers, lanes: &[Lane], stop: CancellationToken) {
    let handlers = Arc::new(handlers);
    let mut tasks = JoinSet::new();
    for &lane in lanes {
        let (sender, receiver) = mpsc::unbounded_channel();
        let poller = poller::Poller::new(db.clone(), lane, handlers.clone(), sender);
        tasks.spawn(poller.run(stop.clone()));
        tasks.spawn(worker::run(lane, receiver, handlers.clone()));
    }
    tasks.join_all().await;
}

impl Tx {
    /// Adds a job, which can run as soon as this transaction commits.
    pub async fn enqueue(&mut self, job: &impl Job) -> Result<()> {
        self.enqueue_at(job, self.now()).await
    }

    /// Schedules a job. Until it has run, it blocks later jobs with the same ordering key.
    pub async fn enqueue_at(&mut self, job: &impl Job, run_at: DateTime) -> Result<()> {
        store::insert(self, NewJob::of(job)?, run_at, Condition::Always).await
    }

    /// Adds a job, and ends the backoff of the older jobs with its ordering key, which block it.
    pub async fn enqueue_urgently(&mut self, job: &impl Job) -> Result<()> {
        if let Some(key) = job.ordering_key() {
            self.retry_now(job.lane(), &key).await?;
        }
        self.enqueue(job).await
    }

    /// Adds a job, unless one of the same kind and ordering key is waiting to start.
    ///
    /// The waiting job may start before this transaction commits. So use this only for a job that
    /// does not need to see what this transaction writes.
    pub async fn enqueue_unless_queued(&mut self, job: &impl Job) -> Result<()> {
        NewJob::of(job)?.enqueue_if(self, Condition::NotAlreadyQueued).await
    }

    /// Makes the jobs with this ordering key due now, if they are backing off or scheduled.
    pub async fn retry_now(&mut self, lane: Lane, ordering_key: &str) -> Result<()> {
        self.wake_on_commit(lane);
        store::make_due_by_key(self, lane, ordering_key).await
    }

    /// Makes all jobs of the lane due now, such as when the service that they call has recovered.
    pub async fn retry_lane_now(&mut self, lane: Lane) -> Result<()> {
        self.wake_on_commit(lane);
        store::make_lane_due(self, lane).await
    }

    /// Makes the lane's jobs due now if their last attempt ended with exactly this cause.
    pub(crate) async fn retry_now_by_cause(&mut self, lane: Lane, cause: &str) -> Result<()> {
        self.wake_on_commit(lane);
        store::make_due_by_cause(self, lane, cause).await
    }

    /// Deletes the tenant's jobs of the kind `J`.
    pub async fn discard<J: Job>(&mut self, tenant: TenantId) -> Result<()> {
        store::delete_by_kind(self, J::KIND, tenant).await
    }
}
