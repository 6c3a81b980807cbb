//! The API routes for SSO connections: those of a tenant, and those of the system admins.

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
    /// For `oidc`: the redirect URI to register at the provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redirect_uri: Option<String>,
    /// For `saml`: Tenantry's entity ID, which is also the URL of its metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entity_id: Option<String>,
    /// For `saml`: the URL of Tenantry's assertion consumer service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acs_url: Option<String>,
    /// Whether a sign-in or a test has succeeded since the provider's settings last changed.
    pub proven: bool,
    pub last_test: Option<TestResult>,
    pub created_at: DateTime,
    pub updated_at: DateTime,
}

impl Admin {
    /// Returns a connection as the API shows it: without its secret, and with the URLs that the
    /// provider needs.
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

    fn connection_page(
        &self,
        connections: Vec<Connection>,
        paging: &Paging,
    ) -> Result<Json<Page<ConnectionView>>> {
        let page =
            paging.slice(connections, |connection| (connection.created_at, connection.id))?;
        Ok(Json(page.map(|connection| self.connection_view(connection))))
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
    admin.connection_page(admin.connections(&actor, Some(tenant_id)).await?, &paging)
}

/// Connect a tenant's identity provider
///
/// Tenantry does not contact the provider yet. Fails with `sso_not_in_tier` if the tenant's tier
/// does not have `auth.sso`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/connections", tag = "Connections",
    params(IdempotencyKey), request_body = NewConnection,
    responses((status = CREATED, description = "The connection", body = ConnectionView)))]
async fn create_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewConnection>,
) -> Result<(StatusCode, Json<ConnectionView>)> {
    let created = admin.create_connection(&actor, Some(tenant_id), new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(admin.connection_view(created))))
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
    let connection = admin.connection(&actor, Some(tenant_id), &connection).await?;
    Ok(Json(admin.connection_view(connection)))
}

/// Change a connection
///
/// Each field in the request replaces the stored one, and null removes it. If you change the
/// provider's address, send the secret again. Disabling a connection ends the sessions and refresh
/// tokens that came from it.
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
/// The sessions and refresh tokens that came from the connection end. Its users are kept, but leave
/// the groups that the connection put them in.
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
/// Open the returned link in a browser. The test does not create a session. Its result is saved as
/// the connection's `last_test`.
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
    admin.connection_page(admin.connections(&actor, None).await?, &paging)
}

/// Connect the system admins' identity provider
///
/// This works like a tenant's connection, except that `admin_groups` is required. Only members of
/// those groups may sign in.
#[utoipa::path(post, path = "/api/v1/system-connections", tag = "System admins",
    params(IdempotencyKey), request_body = NewConnection,
    responses((status = CREATED, description = "The connection", body = ConnectionView)))]
async fn create_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewConnection>,
) -> Result<(StatusCode, Json<ConnectionView>)> {
    let created = admin.create_connection(&actor, None, new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(admin.connection_view(created))))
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
    let changed = admin.change_connection(&actor, None, &connection, changes).await?;
    Ok(Json(admin.connection_view(changed)))
}

/// Remove a system connection
#[utoipa::path(delete, path = "/api/v1/system-connections/{connection}", tag = "System admins",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_system_connection(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(connection): Path<String>,
) -> Result<StatusCode> {
    admin.remove_connection(&actor, None, &connection).await?;
    Ok(StatusCode::NO_CONTENT)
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
