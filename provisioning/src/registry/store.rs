//! The SQL of the `resources` table.
//!
//! A row without a `tenant_id` is a pool, unless its role is `retained`. A row with a `tenant_id`
//! and the placement `pool` is that tenant's share of the pool.

use foundation::db::{Args, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::IntoParams;

use crate::{Resource, ResourceId, ResourceStatus, Role};

const SELECT_POOL: &str =
    "SELECT * FROM resources WHERE tenant_id IS NULL AND role <> 'retained' AND name = $1";

#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ResourceFilter {
    pub tenant_id: Option<TenantId>,
    pub name: Option<String>,
    #[param(inline)]
    pub placement: Option<Placement>,
    #[param(inline)]
    pub status: Option<ResourceStatus>,
    #[param(inline)]
    pub role: Option<Role>,
}

pub async fn list(
    db: &impl Read,
    filter: ResourceFilter,
    paging: &Paging,
) -> Result<Page<Resource>> {
    // The conditions with literals are redundant, but the partial indexes are not used without
    // them.
    let is_ready = filter.status == Some(ResourceStatus::Ready);
    let by_status = if is_ready { "status = ?" } else { "status = ? AND status <> 'ready'" };
    let is_retained = filter.role == Some(Role::Retained);
    let by_role = if is_retained { "role = ? AND role = 'retained'" } else { "role = ?" };
    let query = Query::new("SELECT * FROM resources")
        .filter("tenant_id = ?", filter.tenant_id)
        .filter("name = ?", filter.name)
        .filter("placement = ?", filter.placement)
        .filter(by_status, filter.status)
        .filter(by_role, filter.role);
    paging.oldest_first(db, query, |resource: &Resource| (resource.created_at, resource.id)).await
}

pub async fn find(db: &impl Read, id: ResourceId) -> Result<Option<Resource>> {
    db.optional("SELECT * FROM resources WHERE id = $1", &[&id]).await
}

/// Locks `row`'s tenant and then the row itself, and returns the row as it is now.
pub async fn lock_with_tenant(tx: &mut Tx, row: &Resource) -> Result<Option<Resource>> {
    if let Some(tenant) = row.tenant_id {
        tenants::lock(tx, tenant).await?;
    }
    tx.lock("SELECT * FROM resources WHERE id = $1", &[&row.id]).await
}

/// All of the tenant's rows. Hold the tenant's lock if they must not change meanwhile.
pub async fn of_tenant(db: &impl Read, tenant: TenantId) -> Result<Vec<Resource>> {
    db.all("SELECT * FROM resources WHERE tenant_id = $1 ORDER BY name, created_at", &[&tenant])
        .await
}

pub async fn pools(db: &impl Read) -> Result<Vec<Resource>> {
    db.all("SELECT * FROM resources WHERE tenant_id IS NULL AND role <> 'retained'", &[]).await
}

/// The retained instances whose tenant the registry does not have.
pub async fn without_tenant(db: &impl Read) -> Result<Vec<Resource>> {
    db.all("SELECT * FROM resources WHERE tenant_id IS NULL AND role = 'retained'", &[]).await
}

/// The names of the resources that have a retained copy.
pub async fn retained_names(db: &impl Read) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT name FROM resources WHERE role = 'retained'";
    Ok(db.all(sql, &[]).await?.into_iter().map(|(name,)| name).collect())
}

/// How many tenants have retained rows in the resource's pool.
pub async fn count_retained_shares(db: &impl Read, name: &str) -> Result<i64> {
    let sql = "SELECT count(*) FROM resources
               WHERE name = $1 AND role = 'retained' AND placement = 'pool'";
    let (count,) = db.one(sql, &[&name]).await?;
    Ok(count)
}

/// The instances that were retained for this tenant while the registry did not have the tenant.
pub async fn of_former_tenant(db: &impl Read, tenant: TenantId) -> Result<Vec<Resource>> {
    db.all("SELECT * FROM resources WHERE former_tenant_id = $1", &[&tenant]).await
}

/// The instances of a resource: its pool, its bridges and its silos, but not the pool's shares.
pub async fn instances(db: &impl Read, name: &str) -> Result<Vec<Resource>> {
    let sql = "SELECT * FROM resources
               WHERE name = $1 AND (tenant_id IS NULL OR placement <> 'pool')";
    db.all(sql, &[&name]).await
}

/// A tenant that has a share of a pool.
pub struct PoolMember {
    pub tenant_id: TenantId,
    /// Whether the registry has ever expected a witness record for the share.
    pub is_stamped: bool,
}

pub async fn pool_members(db: &impl Read, name: &str) -> Result<Vec<PoolMember>> {
    let sql = "SELECT tenant_id, CAST(stamps AS TEXT) <> '[null]' FROM resources
               WHERE name = $1 AND placement = 'pool' AND tenant_id IS NOT NULL";
    let rows: Vec<(TenantId, bool)> = db.all(sql, &[&name]).await?;
    Ok(rows
        .into_iter()
        .map(|(tenant_id, is_stamped)| PoolMember { tenant_id, is_stamped })
        .collect())
}

/// Sets `keep_if_undone` on everything that an unfinished onboarding or tier change was creating.
pub async fn keep_unfinished_if_undone(tx: &mut Tx) -> Result<()> {
    let sql = "UPDATE resources SET keep_if_undone = TRUE
               WHERE role = 'incoming'
                  OR tenant_id IN (SELECT id FROM tenants WHERE status = 'onboarding')";
    tx.execute(sql, &[]).await?;
    Ok(())
}

pub async fn pool(db: &impl Read, name: &str) -> Result<Option<Resource>> {
    db.optional(SELECT_POOL, &[&name]).await
}

pub async fn lock_pool(tx: &mut Tx, name: &str) -> Result<Option<Resource>> {
    tx.lock(SELECT_POOL, &[&name]).await
}

pub async fn tenants_waiting_for_pool(db: &impl Read, name: &str) -> Result<Vec<TenantId>> {
    let sql = "SELECT tenant_id FROM resources
               WHERE name = $1 AND status = 'pending' AND placement = 'pool'
                 AND tenant_id IS NOT NULL";
    Ok(db.all(sql, &[&name]).await?.into_iter().map(|(id,)| id).collect())
}

const INSERT: &str = "
    INSERT INTO resources (id, tenant_id, name, driver, placement, created_at, tier, role, status,
                           version, outputs, secrets, operation, action, attempts, error,
                           rollout_id, started_at, finished_at, is_foreign, retained_because,
                           remove_at, former_tenant_id, stamps, keep_if_undone, unprotected_tables)
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19,
            $20, $21, $22, $23, $24, $25, $26)";

/// Inserts a pool. Does nothing if another transaction has inserted one for the same resource.
pub async fn insert_pool(tx: &mut Tx, pool: &Resource) -> Result<()> {
    upsert(tx, "DO NOTHING", pool).await
}

/// Inserts or updates a row.
pub async fn save(tx: &mut Tx, resource: &Resource) -> Result<()> {
    let update = "(id) DO UPDATE
                  SET tenant_id = $2, tier = $7, role = $8, status = $9, version = $10,
                      outputs = $11, secrets = $12, operation = $13, action = $14, attempts = $15,
                      error = $16, rollout_id = $17, started_at = $18, finished_at = $19,
                      retained_because = $21, remove_at = $22, former_tenant_id = $23,
                      stamps = $24, keep_if_undone = $25, unprotected_tables = $26";
    upsert(tx, update, resource).await
}

async fn upsert(tx: &mut Tx, on_conflict: &str, row: &Resource) -> Result<()> {
    let args: Args<'_> = &[
        &row.id,
        &row.tenant_id,
        &row.name,
        &row.driver,
        &row.placement,
        &row.created_at,
        &row.tier,
        &row.role,
        &row.status,
        &row.version,
        &row.outputs,
        &row.secrets,
        &row.operation,
        &row.action,
        &row.attempts,
        &row.error,
        &row.rollout_id,
        &row.started_at,
        &row.finished_at,
        &row.is_foreign,
        &row.retained_because,
        &row.remove_at,
        &row.former_tenant_id,
        &row.stamps,
        &row.keep_if_undone,
        &row.unprotected_tables,
    ];
    tx.execute(&format!("{INSERT} ON CONFLICT {on_conflict}"), args).await?;
    Ok(())
}

pub async fn delete(tx: &mut Tx, id: ResourceId) -> Result<()> {
    tx.execute("DELETE FROM resources WHERE id = $1", &[&id]).await?;
    Ok(())
}
