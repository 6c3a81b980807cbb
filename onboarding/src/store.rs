//! The SQL of the `workflows` table. The tenant's lock guards its rows.

use foundation::db::{Args, Json, Query, Read, Tx};
use foundation::{Error, Result, TenantId};

use crate::workflow::{Input, Kind, Workflow};

pub async fn unfinished(db: &impl Read, tenant: TenantId) -> Result<Option<Workflow>> {
    let sql = "SELECT * FROM workflows WHERE tenant_id = $1 AND finished_at IS NULL";
    db.optional(sql, &[&tenant]).await
}

pub async fn latest(db: &impl Read, tenant: TenantId, kind: Kind) -> Result<Workflow> {
    let sql = "SELECT * FROM workflows WHERE tenant_id = $1 AND kind = $2
               ORDER BY created_at DESC LIMIT 1";
    db.optional(sql, &[&tenant, &kind]).await?.ok_or_else(|| Error::not_found(&kind.words()))
}

/// Oldest first.
pub async fn of_tenants(db: &impl Read, tenants: &[TenantId]) -> Result<Vec<Workflow>> {
    Query::new("SELECT * FROM workflows")
        .among("tenant_id", tenants)
        .order("created_at", i64::MAX)
        .all(db)
        .await
}

/// Makes the failed workflow that an offboarding superseded the tenant's business again.
pub async fn reopen_superseded(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql = "UPDATE workflows SET finished_at = NULL WHERE tenant_id = $1 AND status = 'failed'";
    tx.execute(sql, &[&tenant]).await.map(drop)
}

/// A superseded onboarding still names its admin.
pub async fn erase_inputs(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql = "UPDATE workflows SET input = $2 WHERE tenant_id = $1 AND kind = 'onboarding'";
    tx.execute(sql, &[&tenant, &Json(Input::default())]).await.map(drop)
}

pub async fn save(tx: &mut Tx, workflow: &Workflow) -> Result<()> {
    let sql = "INSERT INTO workflows (id, tenant_id, kind, created_at, status, undoing, input,
                                      steps, position, underway, error, finished_at, receipt)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
               ON CONFLICT (id) DO UPDATE
               SET status = $5, undoing = $6, input = $7, steps = $8, position = $9,
                   underway = $10, error = $11, finished_at = $12, receipt = $13";
    let args: Args<'_> = &[
        &workflow.id,
        &workflow.tenant_id,
        &workflow.kind,
        &workflow.created_at,
        &workflow.status,
        &workflow.undoing,
        &workflow.input,
        &workflow.steps,
        &workflow.position,
        &workflow.underway,
        &workflow.error,
        &workflow.finished_at,
        &workflow.receipt,
    ];
    tx.execute(sql, args).await.map(drop)
}
