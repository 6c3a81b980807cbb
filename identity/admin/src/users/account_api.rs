//! The API routes that unlock a user's account and remove its second factors.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::Path;
use foundation::{AccountId, Actor, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Admin;

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new().routes(routes!(unlock_user)).routes(routes!(remove_second_factors))
}

/// Unlock a user's account
///
/// A tenant's admin may do this only for an account in the tenant's own directory, not for a shared
/// account.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/users/{user_id}/unlock", tag = "Users",
    responses((status = NO_CONTENT, description = "Unlocked")))]
async fn unlock_user(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<StatusCode> {
    admin.unlock_user(&actor, tenant_id, user_id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Remove a user's second factors
///
/// Use this when a user has lost their second factors. The user is signed out everywhere. A
/// tenant's admin may do this only for an account in the tenant's own directory, not for a shared
/// account.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/users/{user_id}/second-factors",
    tag = "Users", responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_second_factors(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<StatusCode> {
    admin.remove_second_factors(&actor, tenant_id, user_id).await?;
    Ok(StatusCode::NO_CONTENT)
}
