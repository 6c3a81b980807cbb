//! The SQL of the `outbox` table.
//!
//! A row's state follows from three columns:
//!
//! | State | `lease_token` | `run_at` | `failed_at` |
//! | --- | --- | --- | --- |
//! | Scheduled, or waiting for a retry | null | in the future | null |
//! | Due | null, or the token of an expired lease | in the past | null |
//! | Running | set | when the lease expires | null |
//! | Failed permanently | null | not used | set |

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::Value;
use uuid::Uuid;

use super::inspection::{Backlog, JobFilter, QueuedJob};
use super::{Job, Lane};
use crate::db::{Args, Db, Json, Query, Read, Tx};
use crate::paging::{Page, Paging};
use crate::{DateTime, Result, TenantId, http, trace};

/// How long a lease lasts without renewal, and so how long the jobs of a dead node wait.
const LEASE_DURATION: TimeDelta = TimeDelta::seconds(8);
const FAILED_JOB_RETENTION: TimeDelta = TimeDelta::days(30);

const RENEW_LEASE: &str =
    "UPDATE outbox SET run_at = $3 WHERE id = $1 AND lease_token = $2 RETURNING id";
const DELETE_LEASED_JOB: &str =
    "DELETE FROM outbox WHERE id = $1 AND lease_token = $2 RETURNING id";

/// A serialized job that is ready to be inserted.
pub(crate) struct NewJob {
    lane: Lane,
    kind: &'static str,
    ordering_key: Option<String>,
    tenant_id: Option<TenantId>,
    payload: Value,
}

impl NewJob {
    pub(crate) fn of<J: Job>(job: &J) -> Result<Self> {
        Ok(Self {
            lane: job.lane(),
            kind: J::KIND,
            ordering_key: job.ordering_key(),
            tenant_id: job.tenant(),
            payload: serde_json::to_value(job)?,
        })
    }

    pub(crate) async fn enqueue(self, tx: &mut Tx) -> Result<()> {
        self.enqueue_if(tx, Condition::Always).await
    }

    pub(crate) async fn enqueue_if(self, tx: &mut Tx, condition: Condition) -> Result<()> {
        insert(tx, self, tx.now(), condition).await
    }
}

/// When a job is inserted. The condition is part of the `INSERT`, which saves a round trip.
#[derive(Clone, Copy)]
pub(crate) enum Condition {
    Always,
    /// No job with the same lane, kind and ordering key is waiting to start.
    NotAlreadyQueued,
    AnyWebhookEnabled,
}

impl Condition {
    /// The placeholders are those of the statement in [`insert`].
    fn sql(self) -> &'static str {
        match self {
            Self::Always => "TRUE",
            Self::NotAlreadyQueued => {
                "NOT EXISTS (SELECT 1 FROM outbox
                             WHERE ordering_key = $3 AND lane = $1 AND kind = $2
                               AND failed_at IS NULL AND lease_token IS NULL)"
            }
            Self::AnyWebhookEnabled => "EXISTS (SELECT 1 FROM webhooks WHERE enabled)",
        }
    }
}

/// A job that this node has just leased.
#[derive(sqlx::FromRow)]
pub(super) struct ClaimedJob {
    pub id: i64,
    pub lease_token: Uuid,
    pub kind: String,
    pub payload: Json<Value>,
    pub tenant_id: Option<TenantId>,
    /// The request that enqueued the job, directly or through other jobs.
    pub request_id: Option<String>,
    pub trace_parent: Option<String>,
    /// The number of attempts, including this one.
    pub attempts: i32,
}

impl ClaimedJob {
    pub(super) fn lease_key(&self) -> LeaseKey {
        LeaseKey { job_id: self.id, token: self.lease_token }
    }
}

/// Identifies a lease. A statement that takes this changes nothing once the lease is lost.
#[derive(Clone, Copy)]
pub(super) struct LeaseKey {
    job_id: i64,
    token: Uuid,
}

pub(super) async fn insert(
    tx: &mut Tx,
    job: NewJob,
    run_at: DateTime,
    condition: Condition,
) -> Result<()> {
    let sql = format!(
        "INSERT INTO outbox (lane, kind, ordering_key, payload, tenant_id, request_id, run_at,
                             attempts, created_at, trace_parent)
         SELECT $1, $2, $3, $4, $5, $6, $7, 0, $8, $9 WHERE {}",
        condition.sql()
    );
    let args: Args<'_> = &[
        &job.lane,
        &job.kind,
        &job.ordering_key,
        &job.payload,
        &job.tenant_id,
        &http::request_id(),
        &run_at,
        &tx.now(),
        &trace::current_traceparent(),
    ];
    let inserted = tx.execute(&sql, args).await?;
    if inserted > 0 {
        tx.wake_on_commit(job.lane);
    }
    Ok(())
}

pub(super) async fn delete_by_kind(tx: &mut Tx, kind: &str, tenant: TenantId) -> Result<()> {
    tx.execute("DELETE FROM outbox WHERE tenant_id = $1 AND kind = $2", &[&tenant, &kind]).await?;
    Ok(())
}

pub(super) async fn make_due_by_key(tx: &mut Tx, lane: Lane, ordering_key: &str) -> Result<()> {
    let sql = "UPDATE outbox SET run_at = $3
               WHERE ordering_key = $1 AND lane = $2 AND failed_at IS NULL
                 AND lease_token IS NULL AND run_at > $3";
    tx.execute(sql, &[&ordering_key, &lane, &tx.now()]).await?;
    Ok(())
}

pub(super) async fn make_lane_due(tx: &mut Tx, lane: Lane) -> Result<()> {
    let sql = "UPDATE outbox SET run_at = $2
               WHERE lane = $1 AND failed_at IS NULL AND lease_token IS NULL AND run_at > $2";
    tx.execute(sql, &[&lane, &tx.now()]).await?;
    Ok(())
}

pub(super) async fn make_due_by_cause(tx: &mut Tx, lane: Lane, cause: &str) -> Result<()> {
    let sql = "UPDATE outbox SET run_at = $2
               WHERE lane = $1 AND failed_at IS NULL AND lease_token IS NULL AND run_at > $2
                 AND last_error = $3";
    tx.execute(sql, &[&lane, &tx.now(), &cause]).await?;
    Ok(())
}

/// Leases up to `limit` due jobs, each of which is the oldest with its ordering key.
///
/// On PostgreSQL, a job with a lower id can be committed after one with a higher id has started.
/// That is why a running job blocks its ordering key even for jobs with lower ids.
pub(super) async fn claim(db: &Db, lane: Lane, limit: usize) -> Result<Vec<ClaimedJob>> {
    let skip_locked = if db.is_postgres() { "FOR UPDATE SKIP LOCKED" } else { "" };
    // Any billing job may change something at Stripe, so none runs during the hold that follows a
    // restore. See the `hold` module.
    let unless_held = match lane {
        Lane::Billing => "AND NOT EXISTS (SELECT 1 FROM installation WHERE held_since IS NOT NULL)",
        _ => "",
    };
    let sql = format!(
        "WITH due AS MATERIALIZED (
             SELECT id FROM outbox job
             WHERE lane = $1 AND failed_at IS NULL AND run_at <= $2 {unless_held}
               AND NOT EXISTS (
                   SELECT 1 FROM outbox other
                   WHERE other.ordering_key = job.ordering_key AND other.lane = job.lane
                     AND other.failed_at IS NULL
                     AND (other.id < job.id
                          OR (other.lease_token IS NOT NULL AND other.run_at > $2)))
             ORDER BY run_at LIMIT $3 {skip_locked})
         UPDATE outbox SET lease_token = $4, run_at = $5, attempts = attempts + 1
         WHERE id IN (SELECT id FROM due)
         RETURNING id, lease_token, kind, payload, tenant_id, request_id, trace_parent, attempts"
    );
    let now = db.clock().now();
    let lease_token = Uuid::new_v4();
    let lease_end = now + LEASE_DURATION;
    db.write(&sql, &[&lane, &now, &(limit as i64), &lease_token, &lease_end]).await
}

/// Extends the lease, and returns whether it was still ours.
pub(super) async fn renew(db: &Db, lease: LeaseKey) -> Result<bool> {
    let lease_end = db.clock().now() + LEASE_DURATION;
    let renewed = db.write::<()>(RENEW_LEASE, &[&lease.job_id, &lease.token, &lease_end]).await?;
    Ok(!renewed.is_empty())
}

/// Extends the lease in a handler's transaction, and returns whether it was still ours.
pub(super) async fn renew_in(tx: &mut Tx, lease: LeaseKey) -> Result<bool> {
    let lease_end = tx.now() + LEASE_DURATION;
    let renewed = tx.execute(RENEW_LEASE, &[&lease.job_id, &lease.token, &lease_end]).await?;
    Ok(renewed > 0)
}

pub(super) async fn delete(db: &Db, lease: LeaseKey) -> Result<()> {
    db.write::<()>(DELETE_LEASED_JOB, &[&lease.job_id, &lease.token]).await?;
    Ok(())
}

/// Deletes the job in a handler's transaction, and returns whether the lease was still ours.
pub(super) async fn delete_in(tx: &mut Tx, lease: LeaseKey) -> Result<bool> {
    let deleted = tx.execute(DELETE_LEASED_JOB, &[&lease.job_id, &lease.token]).await?;
    Ok(deleted > 0)
}

/// Ends the lease, and makes the job due again after `delay`.
pub(super) async fn schedule_retry(
    db: &Db,
    lease: LeaseKey,
    cause: &str,
    attempts: i32,
    delay: Duration,
) -> Result<()> {
    let sql = "UPDATE outbox SET lease_token = NULL, last_error = $3, run_at = $4, attempts = $5
               WHERE id = $1 AND lease_token = $2";
    let run_at = db.clock().now() + delay;
    db.write::<()>(sql, &[&lease.job_id, &lease.token, &cause, &run_at, &attempts]).await?;
    Ok(())
}

/// Ends the lease, and marks the job as permanently failed.
pub(super) async fn mark_failed(db: &Db, lease: LeaseKey, cause: &str) -> Result<()> {
    let sql = "UPDATE outbox SET lease_token = NULL, last_error = $3, run_at = $4, failed_at = $4
               WHERE id = $1 AND lease_token = $2";
    db.write::<()>(sql, &[&lease.job_id, &lease.token, &cause, &db.clock().now()]).await?;
    Ok(())
}

/// Deletes the jobs that failed permanently more than 30 days ago.
pub async fn sweep(db: &Db) -> Result<()> {
    let cutoff = db.clock().now() - FAILED_JOB_RETENTION;
    db.write::<()>("DELETE FROM outbox WHERE failed_at < $1", &[&cutoff]).await?;
    Ok(())
}

/// The backlog of each lane that has any jobs.
pub(super) async fn backlogs(db: &Db) -> Result<Vec<Backlog>> {
    // The last condition includes billing jobs that wait for Stripe to recover. They have a cause,
    // but their attempts are not counted.
    let only_waiting = "FILTER (WHERE failed_at IS NULL
                                AND (run_at <= $1 OR attempts > 0
                                     OR (lane = 'billing' AND last_error IS NOT NULL)))";
    let sql = format!(
        "SELECT lane,
                count(*) {only_waiting} AS waiting,
                min(created_at) {only_waiting} AS since,
                count(CASE WHEN attempts > 0 THEN last_error END) {only_waiting} AS retrying,
                count(failed_at) AS failed
         FROM outbox GROUP BY lane"
    );
    db.all(&sql, &[&db.clock().now()]).await
}

pub(super) async fn list(db: &Db, filter: JobFilter, paging: &Paging) -> Result<Page<QueuedJob>> {
    let query = Query::new("SELECT *, lease_token IS NOT NULL AS is_running FROM outbox")
        .filter("lane = ?", filter.lane)
        .filter("(failed_at IS NOT NULL) = ?", filter.failed)
        .filter("id > ?", paging.after::<i64>()?)
        .order("id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |job: &QueuedJob| job.id)
}

#[derive(sqlx::FromRow)]
pub(super) struct RetriedJob {
    pub lane: Lane,
    pub kind: String,
    pub tenant_id: Option<TenantId>,
}

/// Makes a job due now. Returns `None` if it is running, has never run, or does not exist.
pub(super) async fn retry(tx: &mut Tx, id: i64) -> Result<Option<RetriedJob>> {
    let sql = "UPDATE outbox SET run_at = $2, failed_at = NULL
               WHERE id = $1 AND lease_token IS NULL AND (attempts > 0 OR last_error IS NOT NULL)
               RETURNING lane, kind, tenant_id";
    tx.optional(sql, &[&id, &tx.now()]).await
}
