//! The outbox: jobs that commit with the change that causes them, and run at least once.

mod backend;
mod handlers;
pub mod inspection;
mod lease;
mod store;
mod worker;

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

pub use handlers::Handlers;
pub use lease::Lease;
pub(crate) use store::NewJob;
pub use store::sweep;
pub use worker::{jitter, run};

use crate::db::Tx;
use crate::{DateTime, Error, Result, TenantId, text_enum};

/// With backoff, a transient failure of a workflow becomes an admin's business in four minutes.
pub const MAX_ATTEMPTS: i32 = 9;
const MAX_CAUSE_BYTES: usize = 2000;

text_enum! {
    /// A queue with its own workers, so that trouble in one holds up no other.
    Lane {
        Workflows = "workflows",
        Resources = "resources",
        /// Apart from `resources`, so that bootstrap can work on pools and nothing else.
        Pools = "pools",
        Billing = "billing",
        Mail = "mail",
        Webhooks = "webhooks",
        Audit = "audit",
        Imports = "imports",
    }
}

impl Lane {
    /// How many of the lane's jobs one node runs at once.
    const fn concurrency(self) -> usize {
        match self {
            Self::Workflows | Self::Billing => 8,
            Self::Pools | Self::Webhooks => 32,
            Self::Resources => 256,
            Self::Mail => 4,
            Self::Imports => 2,
            Self::Audit => 1,
        }
    }
}

/// A job's payload. Its handler must be safe to run twice.
pub trait Job: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Stored with the job, so it never changes.
    const KIND: &'static str;

    fn lane(&self) -> Lane;

    fn tenant(&self) -> Option<TenantId>;

    /// Jobs of one lane with the same key run one at a time, oldest first.
    fn ordering_key(&self) -> Option<String> {
        None
    }
}

/// Why work did not succeed, and whether it is worth another try.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: String,
    pub retry: Retry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Never,
    WithBackoff,
    After(Duration),
    /// Nothing has failed: the job looks again later, and this attempt is not counted.
    Waiting(Duration),
}

impl Failure {
    pub fn transient(cause: impl fmt::Display) -> Self {
        Self::new(cause, Retry::WithBackoff)
    }

    pub fn permanent(cause: impl fmt::Display) -> Self {
        Self::new(cause, Retry::Never)
    }

    pub fn new(cause: impl fmt::Display, retry: Retry) -> Self {
        Self { cause: crate::text::clip(&cause.to_string(), MAX_CAUSE_BYTES), retry }
    }

    pub fn is_permanent(&self) -> bool {
        self.retry == Retry::Never
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Failure {}

/// A refusal will be refused again. A fault on our side may pass, and another node may have a newer
/// config.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let may_pass = error.status.is_server_error()
            || matches!(error.code, "tier_missing" | "resource_missing");
        if may_pass { Self::transient(error) } else { Self::permanent(error) }
    }
}

impl Tx {
    pub async fn enqueue(&mut self, job: &impl Job) -> Result<()> {
        self.enqueue_at(job, self.now()).await
    }

    /// Until it has run, a scheduled job holds up later ones with its ordering key.
    pub async fn enqueue_at(&mut self, job: &impl Job, run_at: DateTime) -> Result<()> {
        store::insert(self, NewJob::of(job)?, run_at).await
    }

    /// Enqueues `job`, and ends the backoff of the jobs that it has to wait for.
    pub async fn enqueue_urgently(&mut self, job: &impl Job) -> Result<()> {
        if let Some(key) = job.ordering_key() {
            self.hasten(job.lane(), &key).await?;
        }
        self.enqueue(job).await
    }

    /// Ends the backoff of the jobs with this ordering key.
    pub async fn hasten(&mut self, lane: Lane, ordering_key: &str) -> Result<()> {
        self.wake_on_commit(lane);
        store::make_due(self, lane, ordering_key).await
    }

    /// Ends the backoff of every job in the lane, once what they all waited for is back.
    pub async fn hasten_lane(&mut self, lane: Lane) -> Result<()> {
        self.wake_on_commit(lane);
        store::make_lane_due(self, lane).await
    }

    /// Ends the wait of the lane's jobs that last gave this cause.
    pub(crate) async fn hasten_waiting(&mut self, lane: Lane, cause: &str) -> Result<()> {
        self.wake_on_commit(lane);
        store::make_waiting_due(self, lane, cause).await
    }

    /// For a job that reads nothing of this transaction, so that one yet to start will do as well.
    pub async fn enqueue_unless_queued(&mut self, job: &impl Job) -> Result<()> {
        let condition = "NOT EXISTS (SELECT 1 FROM outbox WHERE ordering_key = $3 AND lane = $1
                                     AND kind = $2 AND failed_at IS NULL AND lease_token IS NULL)";
        NewJob::of(job)?.enqueue_if(self, condition).await
    }

    /// Drops the tenant's jobs of this kind.
    pub async fn discard<J: Job>(&mut self, tenant: TenantId) -> Result<()> {
        store::discard(self, J::KIND, tenant).await
    }
}

/// Wakes this node's workers without waiting for their next tick.
#[derive(Default)]
pub(crate) struct Bells([Notify; Lane::ALL.len()]);

impl Bells {
    pub(crate) fn ring(&self, lane: Lane) {
        self.0[lane as usize].notify_one();
    }

    async fn rung(&self, lane: Lane) {
        self.0[lane as usize].notified().await;
    }
}
