//! A worker's hold on one attempt at a job.

use std::time::Duration;

use uuid::Uuid;

use super::store::{self, Claimed, LEASE};
use crate::db::{Db, Tx};
use crate::{Error, Result};

const RENEW_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Lease {
    id: i64,
    token: Uuid,
    /// 1 the first time the job runs.
    pub attempt: i32,
}

impl Lease {
    pub(super) fn of(job: &Claimed) -> Self {
        Self { id: job.id, token: job.lease_token, attempt: job.attempts }
    }

    /// Fails if another worker has taken the job over; otherwise none can until `tx` ends.
    pub async fn fence(&self, tx: &mut Tx) -> Result<()> {
        held(tx.execute(store::RENEW, &[&self.id, &self.token, &(tx.now() + LEASE)]).await?)
    }

    /// Like [`Self::fence`], and the job is done exactly if `tx` commits.
    pub async fn finish(&self, tx: &mut Tx) -> Result<()> {
        held(tx.execute(store::DELETE, &[&self.id, &self.token]).await?)
    }

    pub(super) async fn finish_alone(&self, db: &Db) -> Result<()> {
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

fn held(rows: u64) -> Result<()> {
    if rows == 0 {
        return Err(Error::internal(anyhow::anyhow!("another worker has taken the job over")));
    }
    Ok(())
}
