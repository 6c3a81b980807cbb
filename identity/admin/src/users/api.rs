//! The API routes for a tenant's users.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Body, Creating, IdempotencyKey, Path, Query};
use foundation::i18n::Locale;
use foundation::paging::{Page, Paging};
use foundation::{AccountId, Actor, DateTime, Email, Result, Role, TenantId};
use identity_records::members::requests::{NewUser, UserChanges, UserFilter};
use identity_records::members::{Member, MemberStatus};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Admin;

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new()
        .routes(routes!(list_users, create_user))
        .routes(routes!(get_user, update_user, remove_user))
        .routes(routes!(resend_invitation))
}

/// A person's membership of a tenant.
#[derive(Serialize, ToSchema)]
struct User {
    /// The `sub` of the user's tokens.
    id: AccountId,
    tenant_id: TenantId,
    /// The `preferred_username` of their tokens.
    username: String,
    /// A user who comes from an identity provider may have no email.
    email: Option<Email>,
    name: Option<String>,
    role: Role,
    groups: Vec<String>,
    #[schema(value_type = Object)]
    attributes: tenants::Metadata,
    locale: Locale,
    status: MemberStatus,
    created_at: DateTime,
}

impl From<Member> for User {
    fn from(member: Member) -> Self {
        let status = member.status();
        Self {
            id: member.account_id,
            tenant_id: member.tenant_id,
            username: member.username,
            email: member.email,
            name: member.name,
            role: member.role,
            groups: member.groups.0,
            attributes: member.attributes.0,
            locale: member.locale,
            status,
            created_at: member.created_at,
        }
    }
}

/// List a tenant's users
///
/// Oldest first.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/users", tag = "Users",
    params(UserFilter, Paging),
    responses((status = OK, description = "A page of users", body = Page<User>)))]
async fn list_users(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(filter): Query<UserFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<User>>> {
    Ok(Json(admin.users(&actor, tenant_id, &filter, &paging).await?.map(User::from)))
}

/// Add a user
///
/// Emails an invitation, unless `temporary_password` is given.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/users", tag = "Users",
    params(IdempotencyKey), request_body = NewUser,
    responses((status = CREATED, description = "The user", body = User)))]
async fn create_user(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewUser>,
) -> Result<(StatusCode, Json<User>)> {
    let member = admin.create_user(&actor, tenant_id, new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(member.into())))
}

/// Read a user
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/users/{user_id}", tag = "Users",
    responses((status = OK, description = "The user", body = User)))]
async fn get_user(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<Json<User>> {
    Ok(Json(admin.user(&actor, tenant_id, user_id).await?.into()))
}

/// Change a user
///
/// Demoting or disabling the last admin fails with `last_admin`.
#[utoipa::path(patch, path = "/api/v1/tenants/{tenant_id}/users/{user_id}", tag = "Users",
    request_body = UserChanges, responses((status = OK, description = "The user", body = User)))]
async fn update_user(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
    Body(changes): Body<UserChanges>,
) -> Result<Json<User>> {
    Ok(Json(admin.update_user(&actor, tenant_id, user_id, changes).await?.into()))
}

/// Remove a user
///
/// Their account is deleted too, unless it belongs to another tenant.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/users/{user_id}", tag = "Users",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_user(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<StatusCode> {
    admin.remove_user(&actor, tenant_id, user_id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Send an invitation again
///
/// The earlier link stops working.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/users/{user_id}/invitation", tag = "Users",
    responses((status = ACCEPTED, description = "The user", body = User)))]
async fn resend_invitation(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<(StatusCode, Json<User>)> {
    let member = admin.resend_invitation(&actor, tenant_id, user_id).await?;
    Ok((StatusCode::ACCEPTED, Json(member.into())))
}
