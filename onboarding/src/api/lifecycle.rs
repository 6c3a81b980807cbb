//! The API routes for a tenant's life after onboarding.

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use foundation::config::Span;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::{Actor, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Accepted, accepted};
use crate::lifecycle::DEFAULT_RETENTION;
use crate::{Kind, Onboarding, TenantView, TierPlan, WorkflowView};

pub fn routes() -> OpenApiRouter<Onboarding> {
    OpenApiRouter::new()
        .routes(routes!(suspend_tenant))
        .routes(routes!(resume_tenant))
        .routes(routes!(get_tier_change, change_tier))
        .routes(routes!(retry_tier_change))
        .routes(routes!(offboard_tenant))
        .routes(routes!(get_offboarding))
        .routes(routes!(retry_offboarding))
        .routes(routes!(cancel_offboarding))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TierChange {
    pub tier: String,
    /// Answer with the plan, and change nothing.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Retention {
    /// How long the tenant's data is kept, such as `0s` or `7d`. By default `30d`.
    #[param(value_type = Option<String>)]
    retention: Option<Span>,
}

/// Suspend a tenant
///
/// Its users get no tokens until it is resumed.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/suspend", tag = "Lifecycle",
    responses((status = OK, description = "The tenant", body = TenantView)))]
async fn suspend_tenant(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<TenantView>> {
    onboarding.suspend(&actor, tenant_id).await.map(Json)
}

/// Resume a tenant
///
/// Lifts its suspension, and cancels an offboarding that is still in its retention.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/resume", tag = "Lifecycle",
    responses((status = OK, description = "The tenant", body = TenantView)))]
async fn resume_tenant(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<TenantView>> {
    onboarding.resume(&actor, tenant_id).await.map(Json)
}

/// Change a tenant's tier
///
/// Its `tier` changes once its data has moved. An obstacle in the plan gives `tier_change_blocked`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/tier-change", tag = "Lifecycle",
    params(IdempotencyKey), request_body = TierChange,
    responses((status = ACCEPTED, description = "The tenant", body = TenantView),
              (status = OK, description = "The plan of a dry run", body = TierPlan)))]
async fn change_tier(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(TierChange { tier, dry_run }, idempotency): Creating<TierChange>,
) -> Result<Response> {
    Ok(match dry_run {
        true => Json(onboarding.plan_tier_change(&actor, tenant_id, &tier).await?).into_response(),
        false => accepted(onboarding.change_tier(&actor, tenant_id, &tier, &idempotency).await?)
            .into_response(),
    })
}

/// Read a tenant's latest tier change
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/tier-change", tag = "Lifecycle",
    responses((status = OK, description = "The tier change", body = WorkflowView)))]
async fn get_tier_change(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<WorkflowView>> {
    onboarding.workflow(&actor, tenant_id, Kind::TierChange).await.map(Json)
}

/// Retry a tier change
///
/// For one that failed after the switch, or while it was being undone.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/tier-change/retry", tag = "Lifecycle",
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn retry_tier_change(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Accepted> {
    onboarding.retry(&actor, tenant_id, Kind::TierChange).await.map(accepted)
}

/// Offboard a tenant
///
/// Suspends it now. After the retention its resources, users and personal data are removed.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}", tag = "Lifecycle", params(Retention),
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn offboard_tenant(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(Retention { retention }): Query<Retention>,
) -> Result<Accepted> {
    let retention = retention.map_or(DEFAULT_RETENTION, |span| span.0);
    onboarding.offboard(&actor, tenant_id, retention).await.map(accepted)
}

/// Read a tenant's offboarding
///
/// Its `receipt` says what has been removed, and is kept after the tenant is deleted.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/offboarding", tag = "Lifecycle",
    responses((status = OK, description = "The offboarding", body = WorkflowView)))]
async fn get_offboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<WorkflowView>> {
    onboarding.workflow(&actor, tenant_id, Kind::Offboarding).await.map(Json)
}

/// Retry an offboarding
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/offboarding/retry", tag = "Lifecycle",
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn retry_offboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Accepted> {
    onboarding.retry(&actor, tenant_id, Kind::Offboarding).await.map(accepted)
}

/// Cancel an offboarding
///
/// Possible until the retention ends. A suspension from before the offboarding stays.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/offboarding/cancel", tag = "Lifecycle",
    responses((status = OK, description = "The tenant", body = TenantView)))]
async fn cancel_offboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<TenantView>> {
    onboarding.cancel_offboarding(&actor, tenant_id).await.map(Json)
}
