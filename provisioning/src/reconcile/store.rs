//! The SQL of `reconciliations` and `findings`.

use chrono::TimeDelta;
use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, Result, TenantId};
use uuid::Uuid;

use super::{Finding, Reconciliation, ReconciliationId, Repairs};
use crate::ResourceId;

const KEPT: TimeDelta = TimeDelta::days(30);
const BY_ID: &str = "SELECT * FROM reconciliations WHERE id = $1";

pub async fn insert(tx: &mut Tx, id: ReconciliationId, repairs: Repairs) -> Result<Reconciliation> {
    let sql = "INSERT INTO reconciliations (id, recreate_missing, remove_orphans, update_registry,
                                            release_hold, checked, unanswered, outstanding,
                                            created_at, expires_at)
               VALUES ($1, $2, $3, $4, $5, 0, 0, 0, $6, $7) RETURNING *";
    let now = tx.now();
    let args: Args<'_> = &[
        &id,
        &repairs.recreate_missing,
        &repairs.remove_orphans,
        &repairs.update_registry,
        &repairs.release,
        &now,
        &(now + KEPT),
    ];
    tx.one(sql, args).await
}

pub async fn find(db: &impl Read, id: ReconciliationId) -> Result<Reconciliation> {
    db.optional(BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("reconciliation"))
}

pub async fn lock(tx: &mut Tx, id: ReconciliationId) -> Result<Reconciliation> {
    tx.lock(BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("reconciliation"))
}

pub async fn save(tx: &mut Tx, reconciliation: &Reconciliation) -> Result<()> {
    let sql = "UPDATE reconciliations
               SET checked = $2, unanswered = $3, outstanding = $4, next_cursor = $5,
                   finished_at = $6, release_hold = $7
               WHERE id = $1";
    let Reconciliation { id, checked, unanswered, outstanding, next_cursor, .. } = reconciliation;
    let finished_at = &reconciliation.finished_at;
    let release = &reconciliation.repairs.release;
    tx.execute(sql, &[id, checked, unanswered, outstanding, next_cursor, finished_at, release])
        .await
        .map(drop)
}

pub async fn add(tx: &mut Tx, to: ReconciliationId, finding: &Finding) -> Result<()> {
    let sql = "INSERT INTO findings (reconciliation_id, id, kind, subject, tenant_id, resource_id,
                                     detail, repaired)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
    let Finding { id, kind, subject, tenant_id, resource_id, detail, repaired } = finding;
    tx.execute(sql, &[&to, id, kind, subject, tenant_id, resource_id, detail, repaired])
        .await
        .map(drop)
}

/// Whether the tenant or the resource was found to contradict the registry, and still does.
pub async fn has_diverged(
    db: &impl Read,
    of: ReconciliationId,
    tenant: Option<TenantId>,
    resource: Option<ResourceId>,
) -> Result<bool> {
    let sql = "SELECT 1 FROM findings
               WHERE reconciliation_id = $1 AND kind = 'diverged' AND NOT repaired
                 AND (tenant_id = $2 OR resource_id = $3) LIMIT 1";
    Ok(db.optional::<()>(sql, &[&of, &tenant, &resource]).await?.is_some())
}

pub async fn findings(db: &Db, of: ReconciliationId, paging: &Paging) -> Result<Page<Finding>> {
    let query = Query::new("SELECT * FROM findings")
        .filter("reconciliation_id = ?", Some(of))
        .filter("id > ?", paging.after::<Uuid>()?)
        .order("id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |finding: &Finding| finding.id)
}
