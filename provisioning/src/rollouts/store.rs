//! The SQL of the `rollouts` table, and the queries on `resources` that rollouts need.
//!
//! `per_tenant` is the resource's config key of that name. If it is set, each tenant's share of the
//! pool has its own version, and so must be updated too.

use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, Result, TenantId};

use super::{Rollout, RolloutId};
use crate::Resource;

const SELECT_BY_ID: &str = "SELECT * FROM rollouts WHERE id = $1";
const SELECT_UNFINISHED: &str =
    "SELECT * FROM rollouts WHERE resource = $1 AND finished_at IS NULL";

/// The `FROM` and `WHERE` clauses for the instances of the resource `$1` that still need an update
/// to version `$2`.
///
/// An instance needs it if it has another version, if it is still being created (perhaps at an
/// older version), or if its last update failed. Instances that are out of use, being destroyed or
/// adopted are left out. Without `per_tenant`, shares are left out too, by a condition that matches
/// a partial index.
fn behind_sql(per_tenant: bool) -> String {
    let instances = if per_tenant { "" } else { "AND (tenant_id IS NULL OR placement <> 'pool')" };
    format!(
        "FROM resources r
         WHERE name = $1 AND role NOT IN ('outgoing', 'retained')
           AND action NOT IN ('deprovision', 'check') {instances} AND NOT is_foreign
           AND (version <> $2 OR (version IS NULL AND operation IS NOT NULL)
                OR (action = 'update' AND status = 'failed'))"
    )
}

pub async fn find(db: &impl Read, id: RolloutId) -> Result<Rollout> {
    db.optional(SELECT_BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("rollout"))
}

pub async fn lock(tx: &mut Tx, id: RolloutId) -> Result<Rollout> {
    tx.lock(SELECT_BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("rollout"))
}

pub async fn lock_unfinished(tx: &mut Tx, resource: &str) -> Result<Option<Rollout>> {
    tx.lock(SELECT_UNFINISHED, &[&resource]).await
}

/// Whether the resource has a rollout that is running, paused or failed.
pub async fn is_unfinished(db: &Db, resource: &str) -> Result<bool> {
    Ok(db.optional::<()>(SELECT_UNFINISHED, &[&resource]).await?.is_some())
}

pub async fn latest(db: &Db, resource: &str) -> Result<Option<Rollout>> {
    let sql = "SELECT * FROM rollouts WHERE resource = $1 ORDER BY created_at DESC LIMIT 1";
    db.optional(sql, &[&resource]).await
}

pub async fn list(db: &Db, paging: &Paging) -> Result<Page<Rollout>> {
    let query = Query::new("SELECT * FROM rollouts");
    paging.newest_first(db, query, |rollout: &Rollout| (rollout.created_at, rollout.id)).await
}

pub async fn save(tx: &mut Tx, rollout: &Rollout) -> Result<()> {
    let sql =
        "INSERT INTO rollouts (id, resource, version, configured_version, canary, concurrency,
                                     max_failures, created_at, status, wave, total, updated, failed,
                                     error, finished_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)
               ON CONFLICT (id) DO UPDATE
               SET status = $9, wave = $10, total = $11, updated = $12, failed = $13, error = $14,
                   finished_at = $15";
    let args: Args<'_> = &[
        &rollout.id,
        &rollout.resource,
        &rollout.version,
        &rollout.configured_version,
        &rollout.canary,
        &rollout.concurrency,
        &rollout.max_failures,
        &rollout.created_at,
        &rollout.status,
        &rollout.wave,
        &rollout.total,
        &rollout.updated,
        &rollout.failed,
        &rollout.error,
        &rollout.finished_at,
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

/// How many instances still need the update, including those whose update has failed.
pub async fn count_behind(tx: &Tx, rollout: &Rollout, per_tenant: bool) -> Result<i64> {
    let behind = behind_sql(per_tenant);
    let sql = format!("SELECT count(*) {behind}");
    let (count,) = tx.one(&sql, &[&rollout.resource, &rollout.version]).await?;
    Ok(count)
}

/// Up to `limit` instances that need the update, and can be updated now.
///
/// Instances that failed earlier come first. The pool comes last, because it affects the most
/// tenants. An instance is left out while it is busy, or while its tenant is changing tier.
pub async fn next_wave(
    tx: &Tx,
    rollout: &Rollout,
    per_tenant: bool,
    limit: i32,
) -> Result<Vec<Resource>> {
    let behind = behind_sql(per_tenant);
    let sql = format!(
        "SELECT * {behind} AND operation IS NULL AND rollout_id IS DISTINCT FROM $3
           AND NOT EXISTS (
               SELECT 1 FROM resources o WHERE o.tenant_id = r.tenant_id AND o.role = 'incoming')
         ORDER BY status <> 'failed', tenant_id IS NULL, created_at, id LIMIT $4"
    );
    let Rollout { id, resource, version, .. } = rollout;
    tx.all(&sql, &[resource, version, id, &i64::from(limit)]).await
}

/// Any one tenant whose instance needs the update, but has to wait for a tier change.
pub async fn find_tenant_changing_tier(
    tx: &Tx,
    rollout: &Rollout,
    per_tenant: bool,
) -> Result<Option<TenantId>> {
    let behind = behind_sql(per_tenant);
    let sql = format!(
        "SELECT tenant_id {behind} AND EXISTS (
             SELECT 1 FROM resources o WHERE o.tenant_id = r.tenant_id AND o.role = 'incoming')
         LIMIT 1"
    );
    Ok(tx.optional(&sql, &[&rollout.resource, &rollout.version]).await?.map(|(id,)| id))
}

/// Counts of the instances whose update a rollout has started.
pub struct UpdateCounts {
    pub updating: i64,
    pub failed: i64,
    /// All of them, including those that are updating or have failed.
    pub started: i64,
}

pub async fn count_updates(tx: &Tx, id: RolloutId) -> Result<UpdateCounts> {
    let sql = "SELECT count(*) FILTER (WHERE action = 'update' AND status = 'updating'),
                      count(*) FILTER (WHERE action = 'update' AND status = 'failed'), count(*)
               FROM resources WHERE rollout_id = $1";
    let (updating, failed, started) = tx.one(sql, &[&id]).await?;
    Ok(UpdateCounts { updating, failed, started })
}

/// Any one instance whose update has failed in this rollout.
pub async fn find_failed_instance(tx: &Tx, id: RolloutId) -> Result<Option<Resource>> {
    let sql = "SELECT * FROM resources WHERE rollout_id = $1 AND status = 'failed' LIMIT 1";
    tx.optional(sql, &[&id]).await
}

/// Detaches the failed instances from the rollout, so that its next waves pick them again.
pub async fn release_failed_instances(tx: &mut Tx, id: RolloutId) -> Result<()> {
    let sql = "UPDATE resources SET rollout_id = NULL WHERE rollout_id = $1 AND status = 'failed'";
    tx.execute(sql, &[&id]).await?;
    Ok(())
}
