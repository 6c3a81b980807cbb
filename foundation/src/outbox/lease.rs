//! A worker's hold on one attempt at a job.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use uuid::Uuid;

use super::Failure;
use super::store::{self, Claimed, LEASE};
use crate::Result;
use crate::db::{Db, Tx};

const RENEW_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Lease {
    id: i64,
    token: Uuid,
    /// 1 the first time the job runs.
    pub attempt: i32,
    has_ended: Arc<AtomicBool>,
}

impl Lease {
    pub(super) fn of(job: &Claimed) -> Self {
        Self {
            id: job.id,
            token: job.lease_token,
            attempt: job.attempts,
            has_ended: Arc::default(),
        }
    }

    /// Commits `tx` unless another worker has taken the job over. The job ends with that commit or,
    /// given a `failure`, stays to be tried again.
    pub async fn commit(&self, mut tx: Tx, failure: Option<Failure>) -> Result<(), Failure> {
        if let Some(failure) = failure {
            return self.checkpoint(tx).await.and(Err(failure));
        }
        let held = tx.execute(store::DELETE, &[&self.id, &self.token]).await?;
        commit_if_held(tx, held).await?;
        self.has_ended.store(true, Ordering::Release);
        Ok(())
    }

    /// Commits `tx` unless another worker has taken the job over. The job goes on.
    pub async fn checkpoint(&self, mut tx: Tx) -> Result<(), Failure> {
        let held = tx.execute(store::RENEW, &[&self.id, &self.token, &(tx.now() + LEASE)]).await?;
        commit_if_held(tx, held).await
    }

    /// Ends the job, unless its handler's commit has.
    pub(super) async fn finish(&self, db: &Db) -> Result<()> {
        if self.has_ended.load(Ordering::Acquire) {
            return Ok(());
        }
        db.write::<()>(store::DELETE, &[&self.id, &self.token]).await.map(drop)
    }

    /// Renews the lease, and returns only once the job is no longer ours.
    pub(super) async fn keep(&self, db: &Db) {
        loop {
            tokio::time::sleep(RENEW_EVERY).await;
            let until = db.clock().now() + LEASE;
            match db.write::<()>(store::RENEW, &[&self.id, &self.token, &until]).await {
                Ok(renewed) if renewed.is_empty() => return,
                Ok(_) => {}
                Err(error) => tracing::warn!(%error, "cannot renew the job's lease"),
            }
        }
    }
}

async fn commit_if_held(tx: Tx, rows: u64) -> Result<(), Failure> {
    if rows == 0 {
        return Err(Failure::transient("another worker has taken the job over"));
    }
    Ok(tx.commit().await?)
}
