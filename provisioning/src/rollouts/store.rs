//! The SQL of the `rollouts` table, and of the registry as a rollout sees it.

use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, Result, TenantId};

use super::{Rollout, RolloutId};
use crate::Resource;

const BY_ID: &str = "SELECT * FROM rollouts WHERE id = $1";
const UNFINISHED: &str = "SELECT * FROM rollouts WHERE resource = $1 AND finished_at IS NULL";

/// The instances of `$1` that stay, and are not or may not end up at version `$2`. Shares count
/// only if they have a version of their own; otherwise an index leads past them.
fn behind(per_tenant: bool) -> String {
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
    db.optional(BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("rollout"))
}

pub async fn lock(tx: &mut Tx, id: RolloutId) -> Result<Rollout> {
    tx.lock(BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("rollout"))
}

pub async fn lock_unfinished(tx: &mut Tx, resource: &str) -> Result<Option<Rollout>> {
    tx.lock(UNFINISHED, &[&resource]).await
}

pub async fn is_under_way(db: &Db, resource: &str) -> Result<bool> {
    Ok(db.optional::<()>(UNFINISHED, &[&resource]).await?.is_some())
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
    tx.execute(sql, args).await.map(drop)
}

pub async fn count_behind(tx: &Tx, rollout: &Rollout, per_tenant: bool) -> Result<i64> {
    let behind = behind(per_tenant);
    let sql = format!("SELECT count(*) {behind}");
    Ok(tx.one::<(i64,)>(&sql, &[&rollout.resource, &rollout.version]).await?.0)
}

/// Instances that are free for a wave: earlier failures first, and the pool, which most tenants
/// share, last. A tenant in the middle of a tier change has to finish that.
pub async fn next(
    tx: &Tx,
    rollout: &Rollout,
    per_tenant: bool,
    most: i32,
) -> Result<Vec<Resource>> {
    let behind = behind(per_tenant);
    let sql = format!(
        "SELECT * {behind} AND operation IS NULL AND rollout_id IS DISTINCT FROM $3
           AND NOT EXISTS (
               SELECT 1 FROM resources o WHERE o.tenant_id = r.tenant_id AND o.role = 'incoming')
         ORDER BY status <> 'failed', tenant_id IS NULL, created_at, id LIMIT $4"
    );
    let Rollout { id, resource, version, .. } = rollout;
    tx.all(&sql, &[resource, version, id, &i64::from(most)]).await
}

pub async fn a_tenant_changing_tier(
    tx: &Tx,
    rollout: &Rollout,
    per_tenant: bool,
) -> Result<Option<TenantId>> {
    let behind = behind(per_tenant);
    let sql = format!(
        "SELECT tenant_id {behind} AND EXISTS (
             SELECT 1 FROM resources o WHERE o.tenant_id = r.tenant_id AND o.role = 'incoming')
         LIMIT 1"
    );
    Ok(tx.optional(&sql, &[&rollout.resource, &rollout.version]).await?.map(|(id,)| id))
}

/// Of the instances that the rollout has taken: how many are being updated, have failed, and all.
pub async fn tally(tx: &Tx, id: RolloutId) -> Result<(i64, i64, i64)> {
    let sql = "SELECT count(*) FILTER (WHERE action = 'update' AND status = 'updating'),
                      count(*) FILTER (WHERE action = 'update' AND status = 'failed'), count(*)
               FROM resources WHERE rollout_id = $1";
    tx.one(sql, &[&id]).await
}

pub async fn a_failure(tx: &Tx, id: RolloutId) -> Result<Option<Resource>> {
    let sql = "SELECT * FROM resources WHERE rollout_id = $1 AND status = 'failed' LIMIT 1";
    tx.optional(sql, &[&id]).await
}

pub async fn forget_failures(tx: &mut Tx, id: RolloutId) -> Result<()> {
    let sql = "UPDATE resources SET rollout_id = NULL WHERE rollout_id = $1 AND status = 'failed'";
    tx.execute(sql, &[&id]).await.map(drop)
}
