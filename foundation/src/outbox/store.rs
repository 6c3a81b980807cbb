//! The SQL of the `outbox` table.

use chrono::TimeDelta;
use serde_json::Value;
use uuid::Uuid;

use super::{Job, Lane};
use crate::db::{Args, Db, Json, Tx};
use crate::{DateTime, Result, TenantId};

/// How long a dead node's jobs wait for another.
pub(super) const LEASE: TimeDelta = TimeDelta::seconds(8);
const FAILED_JOBS_KEPT: TimeDelta = TimeDelta::days(30);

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
        insert(tx, self, tx.now()).await
    }

    /// Enqueues it if the SQL `condition` holds, which costs no second statement.
    pub(crate) async fn enqueue_if(self, tx: &mut Tx, condition: &'static str) -> Result<()> {
        insert_if(tx, self, tx.now(), condition).await
    }
}

#[derive(Clone, sqlx::FromRow)]
pub(super) struct Claimed {
    pub id: i64,
    pub lease_token: Uuid,
    pub kind: String,
    pub payload: Json<Value>,
    pub tenant_id: Option<TenantId>,
    pub request_id: Option<String>,
    pub trace_parent: Option<String>,
    pub attempts: i32,
}

pub(super) async fn insert(tx: &mut Tx, job: NewJob, run_at: DateTime) -> Result<()> {
    insert_if(tx, job, run_at, "TRUE").await
}

async fn insert_if(tx: &mut Tx, job: NewJob, run_at: DateTime, condition: &str) -> Result<()> {
    let sql = format!(
        "INSERT INTO outbox (lane, kind, ordering_key, payload, tenant_id, request_id, run_at,
                             attempts, created_at, trace_parent)
         SELECT $1, $2, $3, $4, $5, $6, $7, 0, $8, $9 WHERE {condition}"
    );
    let NewJob { lane, kind, ordering_key: key, tenant_id, payload } = job;
    let (request, now, trace) = (crate::http::request_id(), tx.now(), crate::trace::current());
    let args: Args<'_> =
        &[&lane, &kind, &key, &payload, &tenant_id, &request, &run_at, &now, &trace];
    if tx.execute(&sql, args).await? > 0 {
        tx.wake_on_commit(lane);
    }
    Ok(())
}

pub(super) async fn discard(tx: &mut Tx, kind: &str, tenant: TenantId) -> Result<()> {
    tx.execute("DELETE FROM outbox WHERE tenant_id = $1 AND kind = $2", &[&tenant, &kind])
        .await
        .map(drop)
}

pub(super) async fn make_due(tx: &mut Tx, lane: Lane, ordering_key: &str) -> Result<()> {
    let sql = "UPDATE outbox SET run_at = $3
               WHERE ordering_key = $1 AND lane = $2 AND failed_at IS NULL
                 AND lease_token IS NULL AND run_at > $3";
    tx.execute(sql, &[&ordering_key, &lane, &tx.now()]).await.map(drop)
}

pub(super) async fn make_lane_due(tx: &mut Tx, lane: Lane) -> Result<()> {
    let sql = "UPDATE outbox SET run_at = $2
               WHERE lane = $1 AND failed_at IS NULL AND lease_token IS NULL AND run_at > $2";
    tx.execute(sql, &[&lane, &tx.now()]).await.map(drop)
}

pub(super) async fn make_waiting_due(tx: &mut Tx, lane: Lane, cause: &str) -> Result<()> {
    let sql = "UPDATE outbox SET run_at = $2
               WHERE lane = $1 AND failed_at IS NULL AND lease_token IS NULL AND run_at > $2
                 AND last_error = $3";
    tx.execute(sql, &[&lane, &tx.now(), &cause]).await.map(drop)
}

/// Leases up to `most` due jobs, each the first of its ordering key.
///
/// PostgreSQL can commit a lower id late, so a running job blocks its key whatever its id.
pub(super) async fn claim(db: &Db, lane: Lane, most: usize) -> Result<Vec<Claimed>> {
    let skip_locked = if db.is_postgres() { "FOR UPDATE SKIP LOCKED" } else { "" };
    // Every billing job may change Stripe, so none runs while the installation is held.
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
    db.write(&sql, &[&lane, &now, &(most as i64), &Uuid::new_v4(), &(now + LEASE)]).await
}

pub(super) const RENEW: &str =
    "UPDATE outbox SET run_at = $3 WHERE id = $1 AND lease_token = $2 RETURNING id";

pub(super) const DELETE: &str =
    "DELETE FROM outbox WHERE id = $1 AND lease_token = $2 RETURNING id";

/// Ends the lease of a job that did not succeed. Without `retry_at` it has failed for good.
pub(super) async fn release(
    db: &Db,
    job: &Claimed,
    cause: &str,
    retry_at: Option<DateTime>,
    attempts: i32,
) -> Result<()> {
    let sql = "UPDATE outbox
               SET lease_token = NULL, last_error = $3, run_at = $4, failed_at = $5, attempts = $6
               WHERE id = $1 AND lease_token = $2";
    let now = db.clock().now();
    let (run_at, failed_at) = (retry_at.unwrap_or(now), retry_at.is_none().then_some(now));
    db.write::<()>(sql, &[&job.id, &job.lease_token, &cause, &run_at, &failed_at, &attempts])
        .await
        .map(drop)
}

pub async fn sweep(db: &Db) -> Result<()> {
    let before = db.clock().now() - FAILED_JOBS_KEPT;
    db.write::<()>("DELETE FROM outbox WHERE failed_at < $1", &[&before]).await.map(drop)
}
