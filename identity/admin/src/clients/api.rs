//! The API routes for clients: the operator's, and the machine clients of a tenant.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Admin;
use crate::clients::{ClientView, NewClient, NewTenantClient};

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new()
        .routes(routes!(list_clients, create_client))
        .routes(routes!(remove_client))
        .routes(routes!(list_tenant_clients, create_tenant_client))
        .routes(routes!(remove_tenant_client))
}

type CreatedClient = Result<(StatusCode, Json<ClientView>)>;

/// List the operator's clients
#[utoipa::path(get, path = "/api/v1/clients", tag = "Clients", params(Paging),
    responses((status = OK, description = "A page of clients", body = Page<ClientView>)))]
async fn list_clients(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ClientView>>> {
    admin.clients(&actor, None, &paging).await.map(Json)
}

/// Create a client
#[utoipa::path(post, path = "/api/v1/clients", tag = "Clients", params(IdempotencyKey),
    request_body = NewClient,
    responses((status = CREATED, description = "The client and its secret", body = ClientView)))]
async fn create_client(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewClient>,
) -> CreatedClient {
    Ok((StatusCode::CREATED, Json(admin.create_client(&actor, new, &idempotency).await?)))
}

/// Remove a client
///
/// The client's tokens are revoked.
#[utoipa::path(delete, path = "/api/v1/clients/{client_id}", tag = "Clients",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_client(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(client_id): Path<String>,
) -> Result<StatusCode> {
    admin.remove_client(&actor, None, client_id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a tenant's clients
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/clients", tag = "Clients", params(Paging),
    responses((status = OK, description = "A page of clients", body = Page<ClientView>)))]
async fn list_tenant_clients(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ClientView>>> {
    admin.clients(&actor, Some(tenant_id), &paging).await.map(Json)
}

/// Create a machine client for a tenant
///
/// It uses `client_credentials`, and its tokens carry the tenant's claims.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/clients", tag = "Clients",
    params(IdempotencyKey), request_body = NewTenantClient,
    responses((status = CREATED, description = "The client and its secret", body = ClientView)))]
async fn create_tenant_client(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewTenantClient>,
) -> CreatedClient {
    let client = admin.create_tenant_client(&actor, tenant_id, new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(client)))
}

/// Remove a tenant's client
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/clients/{client_id}", tag = "Clients",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_tenant_client(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, client_id)): Path<(TenantId, String)>,
) -> Result<StatusCode> {
    admin.remove_client(&actor, Some(tenant_id), client_id).await?;
    Ok(StatusCode::NO_CONTENT)
}
