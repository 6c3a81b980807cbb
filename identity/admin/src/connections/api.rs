//! The API routes for connections: a tenant's, and the system directory's.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Body, Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Result, TenantId};
use identity_records::connections::spec::{
    ConnectionSettings, ConnectionSpec, NewConnection, Protocol,
};
use identity_records::connections::{Connection, TestResult};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::Admin;
use crate::connections::test_link::TestLink;

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new()
        .routes(routes!(list_connections, create_connection))
        .routes(routes!(get_connection, change_connection, remove_connection))
        .routes(routes!(test_connection))
        .routes(routes!(list_system_connections, create_system_connection))
        .routes(routes!(get_system_connection, change_system_connection, remove_system_connection))
        .routes(routes!(test_system_connection))
}

/// A connection, without its secret.
#[derive(Serialize, ToSchema)]
#[schema(as = Connection)]
pub struct ConnectionView {
    pub id: Uuid,
    #[serde(flatten)]
    pub settings: ConnectionSettings,
    /// For `oidc`: register it at the provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redirect_uri: Option<String>,
    /// For `saml`: ours, and the URL of our metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entity_id: Option<String>,
    /// For `saml`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acs_url: Option<String>,
    /// Whether a sign-in or a test has succeeded since the provider's settings last changed.
    pub proven: bool,
    pub last_test: Option<TestResult>,
    pub created_at: DateTime,
    pub updated_at: DateTime,
}

impl Admin {
    pub fn connection_view(&self, connection: Connection) -> ConnectionView {
        let base = self.cx.public_url.join(&connection.route());
        let Connection { id, name, spec, proven, last_test, created_at, updated_at, .. } =
            connection;
        let ConnectionSpec { mut protocol, rules, .. } = spec;
        if let Some((_, secret, _)) = protocol.secret() {
            *secret = None;
        }
        let is_saml = matches!(protocol, Protocol::Saml(_));
        ConnectionView {
            id,
            redirect_uri: matches!(protocol, Protocol::Oidc(_)).then(|| format!("{base}/callback")),
            entity_id: is_saml.then(|| format!("{base}/metadata")),
            acs_url: is_saml.then(|| format!("{base}/acs")),
            settings: ConnectionSettings { name, protocol, rules },
            proven,
            last_test,
            created_at,
            updated_at,
        }
    }

    fn page_of(&self, all: Vec<Connection>, paging: &Paging) -> Result<Json<Page<ConnectionView>>> {
        Ok(Json(
            paging
                .slice(all, |one| (one.created_at, one.id))?
                .map(|connection| self.connection_view(connection)),
        ))
    }
}

/// List a tenant's connections
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/connections", tag = "Connections",
    params(Paging), responses((status = OK, description = "A page", body = Page<ConnectionView>)))]
async fn list_connections(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ConnectionView>>> {
    admin.page_of(admin.connections(&actor, Some(tenant_id)).await?, &paging)
}

/// Connect a tenant's identity provider
///
/// The provider is not asked yet. A tier without `auth.sso` is refused with `sso_not_in_tier`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/connections", tag = "Connections",
    params(IdempotencyKey), request_body = NewConnection,
    responses((status = CREATED, description = "The connection", body = ConnectionView)))]
async fn create_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewConnection>,
) -> Result<(StatusCode, Json<ConnectionView>)> {
    let made = admin.create_connection(&actor, Some(tenant_id), new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(admin.connection_view(made))))
}

/// Read a connection, by id or name
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/connections/{connection}",
    tag = "Connections",
    responses((status = OK, description = "The connection", body = ConnectionView)))]
async fn get_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, connection)): Path<(TenantId, String)>,
) -> Result<Json<ConnectionView>> {
    Ok(Json(admin.connection_view(admin.connection(&actor, Some(tenant_id), &connection).await?)))
}

/// Change a connection
///
/// Each field given replaces the stored one, and null removes it. A new address needs the secret
/// again. Disabling it ends its sign-ins and refresh tokens.
#[utoipa::path(patch, path = "/api/v1/tenants/{tenant_id}/connections/{connection}",
    tag = "Connections", request_body = Object,
    responses((status = OK, description = "The connection", body = ConnectionView)))]
async fn change_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, connection)): Path<(TenantId, String)>,
    Body(changes): Body<NewConnection>,
) -> Result<Json<ConnectionView>> {
    let changed = admin.change_connection(&actor, Some(tenant_id), &connection, changes).await?;
    Ok(Json(admin.connection_view(changed)))
}

/// Remove a connection
///
/// Its sign-ins and refresh tokens end. Its users stay, without the groups that it gave.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/connections/{connection}",
    tag = "Connections", responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, connection)): Path<(TenantId, String)>,
) -> Result<StatusCode> {
    admin.remove_connection(&actor, Some(tenant_id), &connection).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Start a test sign-in
///
/// Open the link in a browser. It signs nobody in. The outcome becomes the connection's
/// `last_test`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/connections/{connection}/test",
    tag = "Connections", responses((status = OK, description = "The link", body = TestLink)))]
async fn test_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, connection)): Path<(TenantId, String)>,
) -> Result<Json<TestLink>> {
    admin.test_link(&actor, Some(tenant_id), &connection).await.map(Json)
}

/// List the system admins' connections
#[utoipa::path(get, path = "/api/v1/system-connections", tag = "System admins", params(Paging),
    responses((status = OK, description = "A page", body = Page<ConnectionView>)))]
async fn list_system_connections(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ConnectionView>>> {
    admin.page_of(admin.connections(&actor, None).await?, &paging)
}

/// Connect the system admins' identity provider
///
/// As for a tenant, but `admin_groups` is required, and only their members may sign in.
#[utoipa::path(post, path = "/api/v1/system-connections", tag = "System admins",
    params(IdempotencyKey), request_body = NewConnection,
    responses((status = CREATED, description = "The connection", body = ConnectionView)))]
async fn create_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewConnection>,
) -> Result<(StatusCode, Json<ConnectionView>)> {
    let made = admin.create_connection(&actor, None, new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(admin.connection_view(made))))
}

/// Read a system connection, by id or name
#[utoipa::path(get, path = "/api/v1/system-connections/{connection}", tag = "System admins",
    responses((status = OK, description = "The connection", body = ConnectionView)))]
async fn get_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(connection): Path<String>,
) -> Result<Json<ConnectionView>> {
    Ok(Json(admin.connection_view(admin.connection(&actor, None, &connection).await?)))
}

/// Change a system connection
#[utoipa::path(patch, path = "/api/v1/system-connections/{connection}", tag = "System admins",
    request_body = Object,
    responses((status = OK, description = "The connection", body = ConnectionView)))]
async fn change_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(connection): Path<String>,
    Body(changes): Body<NewConnection>,
) -> Result<Json<ConnectionView>> {
    Ok(Json(
        admin.connection_view(admin.change_connection(&actor, None, &connection, changes).await?),
    ))
}

/// Remove a system connection
#[utoipa::path(delete, path = "/api/v1/system-connections/{connection}", tag = "System admins",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(connection): Path<String>,
) -> Result<StatusCode> {
    admin.remove_connection(&actor, None, &connection).await.map(|()| StatusCode::NO_CONTENT)
}

/// Start a test sign-in through a system connection
#[utoipa::path(post, path = "/api/v1/system-connections/{connection}/test", tag = "System admins",
    responses((status = OK, description = "The link", body = TestLink)))]
async fn test_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(connection): Path<String>,
) -> Result<Json<TestLink>> {
    admin.test_link(&actor, None, &connection).await.map(Json)
}
