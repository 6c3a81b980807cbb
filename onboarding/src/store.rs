//! The SQL of the `workflows` table. The tenant's lock guards its rows.

use foundation::db::{Args, Json, Query, Read, Tx};
use foundation::{DateTime, Error, Result, TenantId};

use crate::statistics::Unfinished;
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

pub async fn unfinished_tier_changes(db: &impl Read) -> Result<Vec<Workflow>> {
    db.all("SELECT * FROM workflows WHERE finished_at IS NULL AND kind = 'tier_change'", &[]).await
}

pub async fn count_unfinished(db: &impl Read) -> Result<Vec<Unfinished>> {
    let sql = "SELECT kind, status, count(*) AS count, min(created_at) AS since
               FROM workflows WHERE finished_at IS NULL GROUP BY kind, status";
    db.all(sql, &[]).await
}

pub async fn latest_onboarded(db: &impl Read, most: i64) -> Result<Vec<Workflow>> {
    // Ids rise with time. A bound limit would leave PostgreSQL guessing at a tenth of the table.
    let sql = format!(
        "SELECT * FROM workflows WHERE kind = 'onboarding' AND status = 'completed'
         ORDER BY id DESC LIMIT {most}"
    );
    db.all(&sql, &[]).await
}

/// Those that have failed, are retrying, or have been running since before then. Oldest first.
pub async fn troubled(db: &impl Read, slow_since: DateTime, most: i64) -> Result<Vec<Workflow>> {
    let sql = "SELECT * FROM workflows
               WHERE finished_at IS NULL
                 AND (status IN ('failed', 'retrying')
                      OR (status <> 'waiting' AND kind <> 'offboarding' AND created_at < $1))
               ORDER BY created_at LIMIT $2";
    db.all(sql, &[&slow_since, &most]).await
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
