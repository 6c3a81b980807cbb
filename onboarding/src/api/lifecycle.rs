//! The API routes that suspend, resume and offboard a tenant, and change its tier.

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
use crate::{Onboarding, TenantView, TierPlan, WorkflowKind, WorkflowView};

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
    /// The name of the new tier.
    pub tier: String,
    /// Return the plan of the change, without changing anything.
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
/// The tenant's users get no tokens until the tenant is resumed.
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
/// Lifts the tenant's suspension. Also cancels an offboarding whose retention has not ended.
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
/// The tenant's `tier` changes only after its data has moved. If the plan has an obstacle, the
/// error code is `tier_change_blocked`.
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
    if dry_run {
        let plan = onboarding.plan_tier_change(&actor, tenant_id, &tier).await?;
        return Ok(Json(plan).into_response());
    }
    let tenant = onboarding.change_tier(&actor, tenant_id, &tier, &idempotency).await?;
    Ok(accepted(tenant).into_response())
}

/// Read a tenant's latest tier change
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/tier-change", tag = "Lifecycle",
    responses((status = OK, description = "The tier change", body = WorkflowView)))]
async fn get_tier_change(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<WorkflowView>> {
    onboarding.workflow(&actor, tenant_id, WorkflowKind::TierChange).await.map(Json)
}

/// Retry a tier change
///
/// Use this if a tier change failed after the switch to the new tier, or failed while rolling back.
/// A tier change that fails before the switch rolls itself back.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/tier-change/retry", tag = "Lifecycle",
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn retry_tier_change(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Accepted> {
    onboarding.retry(&actor, tenant_id, WorkflowKind::TierChange).await.map(accepted)
}

/// Offboard a tenant
///
/// Suspends the tenant now. When the retention ends, its resources, users and personal data are
/// deleted.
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
/// The `receipt` lists what has been removed. It stays available after the tenant is deleted.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/offboarding", tag = "Lifecycle",
    responses((status = OK, description = "The offboarding", body = WorkflowView)))]
async fn get_offboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<WorkflowView>> {
    onboarding.workflow(&actor, tenant_id, WorkflowKind::Offboarding).await.map(Json)
}

/// Retry an offboarding
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/offboarding/retry", tag = "Lifecycle",
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn retry_offboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Accepted> {
    onboarding.retry(&actor, tenant_id, WorkflowKind::Offboarding).await.map(accepted)
}

/// Cancel an offboarding
///
/// This is possible until the retention ends. A tenant that was suspended before the offboarding
/// stays suspended.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/offboarding/cancel", tag = "Lifecycle",
    responses((status = OK, description = "The tenant", body = TenantView)))]
async fn cancel_offboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<TenantView>> {
    onboarding.cancel_offboarding(&actor, tenant_id).await.map(Json)
}
