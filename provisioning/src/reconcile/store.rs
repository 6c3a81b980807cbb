//! The SQL of `reconciliations` and `findings`.

use chrono::TimeDelta;
use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, Result, TenantId};
use uuid::Uuid;

use super::{Finding, Reconciliation, ReconciliationId, Repairs};
use crate::ResourceId;

/// How long a reconciliation and its findings are kept.
const KEEP_FOR: TimeDelta = TimeDelta::days(30);
const SELECT_BY_ID: &str = "SELECT * FROM reconciliations WHERE id = $1";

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
        &(now + KEEP_FOR),
    ];
    tx.one(sql, args).await
}

pub async fn find(db: &impl Read, id: ReconciliationId) -> Result<Reconciliation> {
    db.optional(SELECT_BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("reconciliation"))
}

pub async fn lock(tx: &mut Tx, id: ReconciliationId) -> Result<Reconciliation> {
    tx.lock(SELECT_BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("reconciliation"))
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
        .await?;
    Ok(())
}

pub async fn insert_finding(
    tx: &mut Tx,
    reconciliation: ReconciliationId,
    finding: &Finding,
) -> Result<()> {
    let sql = "INSERT INTO findings (reconciliation_id, id, kind, subject, tenant_id, resource_id,
                                     detail, repaired)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
    let Finding { id, kind, subject, tenant_id, resource_id, detail, repaired } = finding;
    tx.execute(
        sql,
        &[&reconciliation, id, kind, subject, tenant_id, resource_id, detail, repaired],
    )
    .await?;
    Ok(())
}

/// Whether this reconciliation has an unrepaired `diverged` finding for the tenant or the resource,
/// which means that one of its databases contradicts the registry.
pub async fn has_diverged(
    db: &impl Read,
    reconciliation: ReconciliationId,
    tenant: Option<TenantId>,
    resource: Option<ResourceId>,
) -> Result<bool> {
    let sql = "SELECT 1 FROM findings
               WHERE reconciliation_id = $1 AND kind = 'diverged' AND NOT repaired
                 AND (tenant_id = $2 OR resource_id = $3) LIMIT 1";
    Ok(db.optional::<()>(sql, &[&reconciliation, &tenant, &resource]).await?.is_some())
}

pub async fn findings(
    db: &Db,
    reconciliation: ReconciliationId,
    paging: &Paging,
) -> Result<Page<Finding>> {
    let query = Query::new("SELECT * FROM findings")
        .filter("reconciliation_id = ?", Some(reconciliation))
        .filter("id > ?", paging.after::<Uuid>()?)
        .order("id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |finding: &Finding| finding.id)
}
