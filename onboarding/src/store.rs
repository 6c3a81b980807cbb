//! The SQL of the `workflows` table. Lock the tenant before changing any of its workflows.

use foundation::db::{Args, Json, Query, Read, Tx};
use foundation::{DateTime, Error, Result, TenantId};

use crate::statistics::UnfinishedCount;
use crate::workflow::{Workflow, WorkflowInput, WorkflowKind};

pub async fn unfinished(db: &impl Read, tenant: TenantId) -> Result<Option<Workflow>> {
    let sql = "SELECT * FROM workflows WHERE tenant_id = $1 AND finished_at IS NULL";
    db.optional(sql, &[&tenant]).await
}

pub async fn latest(db: &impl Read, tenant: TenantId, kind: WorkflowKind) -> Result<Workflow> {
    let sql = "SELECT * FROM workflows WHERE tenant_id = $1 AND kind = $2
               ORDER BY created_at DESC LIMIT 1";
    let workflow = db.optional(sql, &[&tenant, &kind]).await?;
    workflow.ok_or_else(|| Error::not_found(&kind.label()))
}

/// All workflows of these tenants, oldest first.
pub async fn of_tenants(db: &impl Read, tenants: &[TenantId]) -> Result<Vec<Workflow>> {
    Query::new("SELECT * FROM workflows")
        .filter_in("tenant_id", tenants)
        .order("created_at", i64::MAX)
        .all(db)
        .await
}

pub async fn unfinished_tier_changes(db: &impl Read) -> Result<Vec<Workflow>> {
    db.all("SELECT * FROM workflows WHERE finished_at IS NULL AND kind = 'tier_change'", &[]).await
}

pub async fn count_unfinished(db: &impl Read) -> Result<Vec<UnfinishedCount>> {
    let sql = "SELECT kind, status, count(*) AS count, min(created_at) AS since
               FROM workflows WHERE finished_at IS NULL GROUP BY kind, status";
    db.all(sql, &[]).await
}

pub async fn latest_completed_onboardings(db: &impl Read, limit: i64) -> Result<Vec<Workflow>> {
    // Ids are UUIDv7, so they sort by time. The limit is not a parameter, because PostgreSQL's
    // generic plan would then assume that a tenth of the table is wanted.
    let sql = format!(
        "SELECT * FROM workflows WHERE kind = 'onboarding' AND status = 'completed'
         ORDER BY id DESC LIMIT {limit}"
    );
    db.all(&sql, &[]).await
}

/// The workflows that have failed, are retrying, or started before `slow_if_before` and are still
/// running, oldest first. An offboarding is never slow, since it lasts for its retention period.
pub async fn stuck(db: &impl Read, slow_if_before: DateTime, limit: i64) -> Result<Vec<Workflow>> {
    let sql = "SELECT * FROM workflows
               WHERE finished_at IS NULL
                 AND (status IN ('failed', 'retrying')
                      OR (status <> 'waiting' AND kind <> 'offboarding' AND created_at < $1))
               ORDER BY created_at LIMIT $2";
    db.all(sql, &[&slow_if_before, &limit]).await
}

/// Marks the failed workflow that an offboarding superseded as unfinished again.
pub async fn reopen_superseded(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql = "UPDATE workflows SET finished_at = NULL WHERE tenant_id = $1 AND status = 'failed'";
    tx.execute(sql, &[&tenant]).await?;
    Ok(())
}

/// Erases the admin's name and email, which an onboarding keeps if an offboarding superseded it.
pub async fn erase_onboarding_input(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql = "UPDATE workflows SET input = $2 WHERE tenant_id = $1 AND kind = 'onboarding'";
    tx.execute(sql, &[&tenant, &Json(WorkflowInput::default())]).await?;
    Ok(())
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
        &workflow.is_attempt_underway,
        &workflow.error,
        &workflow.finished_at,
        &workflow.receipt,
    ];
    tx.execute(sql, args).await?;
    Ok(())
}
