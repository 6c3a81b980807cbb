//! The API routes for a tenant's sign-in policy.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use foundation::http::{Body, Path};
use foundation::{Actor, Result, TenantId};
use identity_records::policy::OwnPolicy;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Admin;
use crate::policy::TenantPolicy;

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new().routes(routes!(get_auth_policy, set_auth_policy))
}

/// Read a tenant's sign-in policy
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/auth-policy", tag = "Users",
    responses((status = OK, description = "The policy", body = TenantPolicy)))]
async fn get_auth_policy(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<TenantPolicy>> {
    admin.auth_policy(&actor, tenant_id).await.map(Json)
}

/// Tighten a tenant's sign-in policy
///
/// Replaces the tenant's own settings. A value that is less strict than the tier's is rejected.
#[utoipa::path(put, path = "/api/v1/tenants/{tenant_id}/auth-policy", tag = "Users",
    request_body = OwnPolicy,
    responses((status = OK, description = "The policy", body = TenantPolicy)))]
async fn set_auth_policy(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Body(own): Body<OwnPolicy>,
) -> Result<Json<TenantPolicy>> {
    admin.set_auth_policy(&actor, tenant_id, own).await.map(Json)
}
