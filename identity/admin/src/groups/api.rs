//! The API routes for a tenant's groups.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use identity_records::groups::Group;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::Admin;

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new().routes(routes!(list_groups, create_group)).routes(routes!(remove_group))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewGroup {
    name: String,
}

/// List a tenant's groups
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/groups", tag = "Users", params(Paging),
    responses((status = OK, description = "A page of groups", body = Page<Group>)))]
async fn list_groups(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Group>>> {
    admin.groups(&actor, tenant_id, &paging).await.map(Json)
}

/// Create a group
///
/// If the tenant already has a group with this name, that group is returned. To add a user to a
/// group, change the user's `groups`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/groups", tag = "Users",
    params(IdempotencyKey), request_body = NewGroup,
    responses((status = CREATED, description = "The group", body = Group)))]
async fn create_group(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewGroup>,
) -> Result<(StatusCode, Json<Group>)> {
    let group = admin.create_group(&actor, tenant_id, &new.name, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(group)))
}

/// Remove a group
///
/// The group's members leave the group. No user is removed from the tenant.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/groups/{group_id}", tag = "Users",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_group(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<StatusCode> {
    admin.remove_group(&actor, tenant_id, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
