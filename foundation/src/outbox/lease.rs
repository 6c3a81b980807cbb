//! A worker's lease on a job, through which the handler commits its transactions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::Failure;
use super::store::{self, ClaimedJob, LeaseKey};
use crate::Result;
use crate::db::{Db, Tx};

const RENEWAL_INTERVAL: Duration = Duration::from_secs(2);

/// The right to run one attempt at a job.
///
/// A transaction that is committed through the lease is fenced: if another worker has taken over
/// the job, it is rolled back and the method returns a failure.
#[derive(Clone)]
pub struct Lease {
    key: LeaseKey,
    /// The number of this attempt, which is 1 the first time that the job runs.
    pub attempt: i32,
    /// Whether the handler has deleted the job in its own transaction.
    is_completed: Arc<AtomicBool>,
}

impl Lease {
    pub(super) fn of(job: &ClaimedJob) -> Self {
        Self { key: job.lease_key(), attempt: job.attempts, is_completed: Arc::default() }
    }

    /// Commits `tx` and deletes the job in the same commit, so that `tx` takes effect exactly once.
    pub async fn complete(&self, mut tx: Tx) -> Result<(), Failure> {
        if !store::delete_in(&mut tx, self.key).await? {
            return Err(taken_over());
        }
        tx.commit().await?;
        self.is_completed.store(true, Ordering::Release);
        Ok(())
    }

    /// Commits `tx` and keeps the job, for a handler that has more to do.
    pub async fn checkpoint(&self, mut tx: Tx) -> Result<(), Failure> {
        if !store::renew_in(&mut tx, self.key).await? {
            return Err(taken_over());
        }
        tx.commit().await?;
        Ok(())
    }

    /// Commits `tx` as a handler's last step, whether or not its work has succeeded.
    ///
    /// Without a failure, this is [`Self::complete`]. With one, the job is kept and the failure is
    /// returned, for the handler to return in turn.
    pub async fn commit(&self, tx: Tx, failure: Option<Failure>) -> Result<(), Failure> {
        match failure {
            None => self.complete(tx).await,
            Some(failure) => {
                self.checkpoint(tx).await?;
                Err(failure)
            }
        }
    }

    /// Deletes the job after its handler has succeeded, unless the handler has done that already.
    pub(super) async fn delete_job(&self, db: &Db) -> Result<()> {
        if self.is_completed.load(Ordering::Acquire) {
            return Ok(());
        }
        store::delete(db, self.key).await
    }

    /// Renews the lease again and again. Returns only when the job has been deleted, or another
    /// worker has taken it over.
    pub(super) async fn renew_until_lost(&self, db: &Db) {
        loop {
            tokio::time::sleep(RENEWAL_INTERVAL).await;
            match store::renew(db, self.key).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => tracing::warn!(%error, "cannot renew the job's lease"),
            }
        }
    }
}

fn taken_over() -> Failure {
    Failure::transient("another worker has taken the job over")
}
