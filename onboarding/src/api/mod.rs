//! The API routes for tenants and their onboarding.

mod lifecycle;

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use foundation::http::{Body, Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use tenants::{TenantChanges, TenantFilter};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use lifecycle::TierChange;

use crate::{NewTenant, Onboarding, TenantView, WorkflowKind, WorkflowView};

type Accepted = (StatusCode, Json<TenantView>);

pub fn routes() -> OpenApiRouter<Onboarding> {
    OpenApiRouter::new()
        .routes(routes!(list_tenants, create_tenant))
        .routes(routes!(get_tenant, update_tenant))
        .routes(routes!(get_onboarding))
        .routes(routes!(retry_onboarding))
        .routes(routes!(roll_back_onboarding))
        .merge(lifecycle::routes())
}

fn accepted(tenant: TenantView) -> Accepted {
    (StatusCode::ACCEPTED, Json(tenant))
}

/// Onboard a tenant
///
/// Responds as soon as the tenant is stored. Provisioning, billing and email continue in the
/// background: read the tenant and watch `onboarding.status` to follow the progress. If the slug is
/// taken, the error code is `slug_taken`.
#[utoipa::path(post, path = "/api/v1/tenants", tag = "Tenants", params(IdempotencyKey),
    request_body = NewTenant,
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn create_tenant(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewTenant>,
) -> Result<impl IntoResponse> {
    let tenant = onboarding.onboard(&actor, new, &idempotency).await?;
    let location =
        onboarding.services.cx.public_url.join(&format!("/api/v1/tenants/{}", tenant.id));
    Ok(([(header::LOCATION, location)], accepted(tenant)))
}

/// List tenants
///
/// The newest tenant comes first.
#[utoipa::path(get, path = "/api/v1/tenants", tag = "Tenants", params(TenantFilter, Paging),
    responses((status = OK, description = "A page of tenants", body = Page<TenantView>)))]
async fn list_tenants(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Query(filter): Query<TenantFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<TenantView>>> {
    onboarding.tenants(&actor, filter, &paging).await.map(Json)
}

/// Read a tenant
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}", tag = "Tenants",
    responses((status = OK, description = "The tenant", body = TenantView)))]
async fn get_tenant(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<TenantView>> {
    onboarding.tenant(&actor, tenant_id).await.map(Json)
}

/// Change a tenant
///
/// The slug cannot be changed, because it is part of URLs that applications and people use.
#[utoipa::path(patch, path = "/api/v1/tenants/{tenant_id}", tag = "Tenants",
    request_body = TenantChanges,
    responses((status = OK, description = "The tenant", body = TenantView)))]
async fn update_tenant(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Body(changes): Body<TenantChanges>,
) -> Result<Json<TenantView>> {
    onboarding.update(&actor, tenant_id, changes).await.map(Json)
}

/// Read a tenant's onboarding
///
/// Shows the times and attempts of each step. System admins also see why a step last failed.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/onboarding", tag = "Onboarding",
    responses((status = OK, description = "The onboarding", body = WorkflowView)))]
async fn get_onboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<WorkflowView>> {
    onboarding.workflow(&actor, tenant_id, WorkflowKind::Onboarding).await.map(Json)
}

/// Retry an onboarding
///
/// Continues from the step that failed. The onboarding must be `failed` or `retrying`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/onboarding/retry", tag = "Onboarding",
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn retry_onboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Accepted> {
    onboarding.retry(&actor, tenant_id, WorkflowKind::Onboarding).await.map(accepted)
}

/// Roll an onboarding back
///
/// Undoes the steps in reverse order. The tenant ends as `deleted`, and its slug can be used again.
/// The onboarding must be `failed` or `retrying`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/onboarding/rollback", tag = "Onboarding",
    responses((status = ACCEPTED, description = "The tenant", body = TenantView)))]
async fn roll_back_onboarding(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Accepted> {
    onboarding.roll_back(&actor, tenant_id, WorkflowKind::Onboarding).await.map(accepted)
}
