//! The API routes for a tenant's SCIM tokens.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::Scim;
use crate::tokens::{NewScimToken, ScimToken};

pub fn routes() -> OpenApiRouter<Arc<Scim>> {
    OpenApiRouter::new()
        .routes(routes!(list_scim_tokens, create_scim_token))
        .routes(routes!(revoke_scim_token))
}

/// List a tenant's SCIM tokens
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/scim-tokens", tag = "SCIM", params(Paging),
    responses((status = OK, description = "A page of tokens", body = Page<ScimToken>)))]
async fn list_scim_tokens(
    State(scim): State<Arc<Scim>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ScimToken>>> {
    scim.scim_tokens(&actor, tenant_id, &paging).await.map(Json)
}

/// Create a SCIM token
///
/// The token gives access to `/scim/v2/{tenant_id}` until it is revoked.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/scim-tokens", tag = "SCIM",
    params(IdempotencyKey), request_body = NewScimToken,
    responses((status = CREATED, description = "With the token itself", body = ScimToken)))]
async fn create_scim_token(
    State(scim): State<Arc<Scim>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewScimToken>,
) -> Result<(StatusCode, Json<ScimToken>)> {
    let token = scim.create_scim_token(&actor, tenant_id, new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(token)))
}

/// Revoke a SCIM token
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/scim-tokens/{token_id}", tag = "SCIM",
    responses((status = NO_CONTENT, description = "Revoked")))]
async fn revoke_scim_token(
    State(scim): State<Arc<Scim>>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<StatusCode> {
    scim.revoke_scim_token(&actor, tenant_id, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
