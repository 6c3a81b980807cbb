//! The API routes for system admins.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Body, Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{AccountId, Actor, Result};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Admin;
use crate::system_admins::{NewSystemAdmin, SystemAdmin, SystemAdminChanges};

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new()
        .routes(routes!(list_system_admins, invite_system_admin))
        .routes(routes!(change_system_admin, remove_system_admin))
        .routes(routes!(unlock_system_admin))
}

/// List the system admins
#[utoipa::path(get, path = "/api/v1/system-admins", tag = "System admins", params(Paging),
    responses((status = OK, description = "A page of admins", body = Page<SystemAdmin>)))]
async fn list_system_admins(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<SystemAdmin>>> {
    admin.system_admins(&actor, &paging).await.map(Json)
}

/// Invite a system admin
///
/// Emails an invitation link. If you invite someone again, their earlier link stops working.
#[utoipa::path(post, path = "/api/v1/system-admins", tag = "System admins",
    params(IdempotencyKey), request_body = NewSystemAdmin,
    responses((status = CREATED, description = "The admin", body = SystemAdmin)))]
async fn invite_system_admin(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewSystemAdmin>,
) -> Result<(StatusCode, Json<SystemAdmin>)> {
    Ok((StatusCode::CREATED, Json(admin.invite_system_admin(&actor, new, &idempotency).await?)))
}

/// Change a system admin
///
/// A new role takes effect at once. Demoting the last `admin` who has a password fails with
/// `last_admin`.
#[utoipa::path(patch, path = "/api/v1/system-admins/{admin_id}", tag = "System admins",
    request_body = SystemAdminChanges,
    responses((status = OK, description = "The admin", body = SystemAdmin)))]
async fn change_system_admin(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(id): Path<AccountId>,
    Body(changes): Body<SystemAdminChanges>,
) -> Result<Json<SystemAdmin>> {
    admin.change_system_admin(&actor, id, changes).await.map(Json)
}

/// Remove a system admin
///
/// Their sessions end at once. Removing the last `admin` who has a password fails with
/// `last_admin`.
#[utoipa::path(delete, path = "/api/v1/system-admins/{admin_id}", tag = "System admins",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_system_admin(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(id): Path<AccountId>,
) -> Result<StatusCode> {
    admin.remove_system_admin(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Unlock a system admin
#[utoipa::path(post, path = "/api/v1/system-admins/{admin_id}/unlock", tag = "System admins",
    responses((status = NO_CONTENT, description = "Unlocked")))]
async fn unlock_system_admin(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(id): Path<AccountId>,
) -> Result<StatusCode> {
    admin.unlock_system_admin(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
