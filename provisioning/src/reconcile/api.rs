//! The API routes for reconciliation.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Finding, Reconciliation, ReconciliationId, Repairs};
use crate::Provisioning;

pub fn routes() -> OpenApiRouter<Provisioning> {
    OpenApiRouter::new()
        .routes(routes!(start_reconciliation))
        .routes(routes!(get_reconciliation))
        .routes(routes!(list_findings))
}

/// Start a reconciliation
///
/// A reconciliation compares the registry with the config and with what really exists, and reports
/// each difference as a finding. It runs in the background, and makes only the repairs that the
/// request asks for.
#[utoipa::path(post, path = "/api/v1/reconciliations", tag = "Resources", params(IdempotencyKey),
    request_body = Repairs,
    responses((status = ACCEPTED, description = "The reconciliation", body = Reconciliation)))]
async fn start_reconciliation(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Creating(repairs, idempotency): Creating<Repairs>,
) -> Result<(StatusCode, Json<Reconciliation>)> {
    let reconciliation = provisioning.reconcile(&actor, repairs, &idempotency).await?;
    Ok((StatusCode::ACCEPTED, Json(reconciliation)))
}

/// Read a reconciliation
#[utoipa::path(get, path = "/api/v1/reconciliations/{reconciliation_id}", tag = "Resources",
    responses((status = OK, description = "The reconciliation", body = Reconciliation)))]
async fn get_reconciliation(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(reconciliation_id): Path<ReconciliationId>,
) -> Result<Json<Reconciliation>> {
    provisioning.reconciliation(&actor, reconciliation_id).await.map(Json)
}

/// List a reconciliation's findings
#[utoipa::path(get, path = "/api/v1/reconciliations/{reconciliation_id}/findings",
    tag = "Resources", params(Paging),
    responses((status = OK, description = "A page of findings", body = Page<Finding>)))]
async fn list_findings(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(reconciliation_id): Path<ReconciliationId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Finding>>> {
    provisioning.findings(&actor, reconciliation_id, &paging).await.map(Json)
}
