//! What a system admin sees of the outbox. Payloads stay hidden, since some hold secrets.

use serde::Deserialize;

use super::Lane;
use crate::db::{Db, Query, Read};
use crate::paging::{Page, Paging};
use crate::{Actor, DateTime, Error, Result, TenantId};

crate::events! {
    operator_only = true;
    JobRetried = "job.retried" { tenant_id: Option<TenantId>, kind: String }
}

/// A lane's jobs, apart from those that are scheduled for later.
#[derive(sqlx::FromRow)]
pub struct Backlog {
    pub lane: Lane,
    /// Due, running or waiting for another try.
    pub waiting: i64,
    pub retrying: i64,
    pub failed: i64,
    /// When the oldest of the waiting ones was queued.
    pub since: Option<DateTime>,
}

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
    pub failed_at: Option<DateTime>,
    pub created_at: DateTime,
}

#[derive(Default, Deserialize)]
pub struct JobFilter {
    pub lane: Option<Lane>,
    pub failed: Option<bool>,
}

/// One entry for each lane.
pub async fn backlogs(db: &Db, actor: &Actor) -> Result<Vec<Backlog>> {
    actor.require_system_admin()?;
    // A job that waits for a provider to come back has a cause, but no attempt.
    let waiting = "FILTER (WHERE failed_at IS NULL
                           AND (run_at <= $1 OR attempts > 0
                                OR (lane = 'billing' AND last_error IS NOT NULL)))";
    let sql = format!(
        "SELECT lane, count(*) {waiting} AS waiting, min(created_at) {waiting} AS since,
                count(CASE WHEN attempts > 0 THEN last_error END) {waiting} AS retrying,
                count(failed_at) AS failed
         FROM outbox GROUP BY lane"
    );
    let mut found: Vec<Backlog> = db.all(&sql, &[&db.clock().now()]).await?;
    let of = |&lane: &Lane| match found.iter().position(|backlog| backlog.lane == lane) {
        Some(at) => found.swap_remove(at),
        None => Backlog { lane, waiting: 0, retrying: 0, failed: 0, since: None },
    };
    Ok(Lane::ALL.iter().map(of).collect())
}

/// Jobs, oldest first.
pub async fn jobs(
    db: &Db,
    actor: &Actor,
    filter: JobFilter,
    paging: &Paging,
) -> Result<Page<QueuedJob>> {
    actor.require_system_admin()?;
    let query = Query::new("SELECT *, lease_token IS NOT NULL AS is_running FROM outbox")
        .filter("lane = ?", filter.lane)
        .filter("(failed_at IS NOT NULL) = ?", filter.failed)
        .filter("id > ?", paging.after::<i64>()?)
        .order("id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |job: &QueuedJob| job.id)
}

/// Runs a job that has failed, or is backing off, at once. A scheduled one keeps its time.
pub async fn retry(db: &Db, actor: &Actor, id: i64) -> Result<()> {
    actor.require_system_admin()?;
    let mut tx = db.begin().await?;
    let sql = "UPDATE outbox SET run_at = $2, failed_at = NULL
               WHERE id = $1 AND lease_token IS NULL AND (attempts > 0 OR last_error IS NOT NULL)
               RETURNING lane, kind, tenant_id";
    let settled = || Error::conflict("not_retryable", "The job is running, scheduled or done.");
    let (lane, kind, tenant_id) = tx.optional(sql, &[&id, &tx.now()]).await?.ok_or_else(settled)?;
    tx.wake_on_commit(lane);
    tx.record(actor, JobRetried { tenant_id, kind }).await?;
    tx.commit().await
}
