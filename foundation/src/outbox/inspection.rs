//! Lets system admins list and retry jobs. Payloads are never shown, because some contain secrets.

use serde::Deserialize;

use super::{Lane, store};
use crate::db::Db;
use crate::paging::{Page, Paging};
use crate::{Actor, DateTime, Error, ErrorCode, Permission, Result, TenantId};

crate::events! {
    operator_only = true;
    JobRetried = "job.retried" { tenant_id: Option<TenantId>, kind: String }
}

/// Counts of a lane's jobs. Jobs that are scheduled for later are not counted.
#[derive(Clone, Copy, sqlx::FromRow)]
pub struct Backlog {
    pub lane: Lane,
    /// Jobs that are due, running or waiting for a retry.
    pub waiting: i64,
    /// Those of the waiting jobs that have failed at least once.
    pub retrying: i64,
    /// Jobs that have failed permanently.
    pub failed: i64,
    /// When the oldest of the waiting jobs was enqueued.
    pub since: Option<DateTime>,
}

/// A job without its payload.
#[derive(sqlx::FromRow)]
pub struct QueuedJob {
    pub id: i64,
    pub lane: Lane,
    pub kind: String,
    pub tenant_id: Option<TenantId>,
    pub attempts: i32,
    pub is_running: bool,
    pub last_error: Option<String>,
    pub run_at: DateTime,
    /// When the job failed permanently.
    pub failed_at: Option<DateTime>,
    pub created_at: DateTime,
}

#[derive(Default, Deserialize)]
pub struct JobFilter {
    pub lane: Option<Lane>,
    /// `true` selects the jobs that have failed permanently, and `false` all others.
    pub failed: Option<bool>,
}

/// Returns one backlog for each lane, including the lanes that have no jobs.
pub async fn backlogs(db: &Db, actor: &Actor) -> Result<Vec<Backlog>> {
    actor.require_global(Permission::ReadJobs)?;
    let stored = store::backlogs(db).await?;
    let mut backlogs = Vec::new();
    for &lane in Lane::ALL {
        let empty = Backlog { lane, waiting: 0, retrying: 0, failed: 0, since: None };
        let backlog = stored.iter().find(|backlog| backlog.lane == lane);
        backlogs.push(backlog.copied().unwrap_or(empty));
    }
    Ok(backlogs)
}

/// Lists jobs, oldest first.
pub async fn jobs(
    db: &Db,
    actor: &Actor,
    filter: JobFilter,
    paging: &Paging,
) -> Result<Page<QueuedJob>> {
    actor.require_global(Permission::ReadJobs)?;
    store::list(db, filter, paging).await
}

/// Runs a job now, if it has failed or is waiting for a retry. A job that is scheduled for later
/// and has never run cannot be started early.
pub async fn retry(db: &Db, actor: &Actor, id: i64) -> Result<()> {
    actor.require_global(Permission::RetryJobs)?;
    let mut tx = db.begin().await?;
    let Some(job) = store::retry(&mut tx, id).await? else {
        return Err(Error::with_code(
            ErrorCode::NotRetryable,
            "The job is running, scheduled or done.",
        ));
    };
    tx.wake_on_commit(job.lane);
    tx.record(actor, JobRetried { tenant_id: job.tenant_id, kind: job.kind }).await?;
    tx.commit().await
}
