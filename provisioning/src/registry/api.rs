//! The API routes of the registry.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::{Provisioning, Resource, ResourceFilter, ResourceId, Role, Values};

pub fn routes() -> OpenApiRouter<Provisioning> {
    OpenApiRouter::new()
        .routes(routes!(list_resources))
        .routes(routes!(get_resource))
        .routes(routes!(purge_resource))
        .routes(routes!(revive_resource))
        .routes(routes!(list_tenant_resources))
        .routes(routes!(get_tenant_secrets))
        .routes(routes!(get_secrets))
        .routes(routes!(get_log))
}

/// List resources
///
/// The pools and every tenant's resources, oldest first.
#[utoipa::path(get, path = "/api/v1/resources", tag = "Resources", params(ResourceFilter, Paging),
    responses((status = OK, description = "A page of resources", body = Page<Resource>)))]
async fn list_resources(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Query(filter): Query<ResourceFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Resource>>> {
    provisioning.list(&actor, filter, &paging).await.map(Json)
}

/// Read a resource
#[utoipa::path(get, path = "/api/v1/resources/{resource_id}", tag = "Resources",
    responses((status = OK, description = "The resource", body = Resource)))]
async fn get_resource(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<Json<Resource>> {
    provisioning.get(&actor, resource_id).await.map(Json)
}

/// Purge a retained resource
///
/// Destroys it and its data now, in the background. It leaves the registry once it was checked to
/// be gone.
#[utoipa::path(post, path = "/api/v1/resources/{resource_id}/purge", tag = "Resources",
    responses((status = ACCEPTED, description = "The resource", body = Resource)))]
async fn purge_resource(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<(StatusCode, Json<Resource>)> {
    Ok((StatusCode::ACCEPTED, Json(provisioning.purge(&actor, resource_id).await?)))
}

/// Revive a retained resource
///
/// Makes it its tenant's current one, and opens it to writes in the background. The copy that was
/// current is closed, and retained until it is purged.
#[utoipa::path(post, path = "/api/v1/resources/{resource_id}/revive", tag = "Resources",
    responses((status = ACCEPTED, description = "The resource", body = Resource)))]
async fn revive_resource(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<(StatusCode, Json<Resource>)> {
    Ok((StatusCode::ACCEPTED, Json(provisioning.revive(&actor, resource_id).await?)))
}

/// List a tenant's resources
///
/// Its `current` ones. The scope `tenantry:resources` allows this for any tenant.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/resources", tag = "Resources",
    params(Paging),
    responses((status = OK, description = "A page of resources", body = Page<Resource>)))]
async fn list_tenant_resources(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Resource>>> {
    let filter = ResourceFilter {
        tenant_id: Some(tenant_id),
        role: Some(Role::Current),
        ..ResourceFilter::default()
    };
    provisioning.list(&actor, filter, &paging).await.map(Json)
}

/// Read the secrets of a tenant's resource
///
/// Each read is an event. The scope `tenantry:resources` allows this for any tenant.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/resources/{name}/secrets",
    tag = "Resources",
    responses((status = OK, description = "The secrets, by name", body = Object)))]
async fn get_tenant_secrets(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path((tenant_id, name)): Path<(TenantId, String)>,
) -> Result<Json<Values>> {
    provisioning.tenant_secrets(&actor, tenant_id, &name).await.map(Json)
}

/// Read the secrets of any resource
///
/// Such as a pool's. Each read is an event.
#[utoipa::path(get, path = "/api/v1/resources/{resource_id}/secrets", tag = "Resources",
    responses((status = OK, description = "The secrets, by name", body = Object)))]
async fn get_secrets(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<Json<Values>> {
    provisioning.secrets(&actor, resource_id).await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ResourceLog {
    /// The end of what its script last printed.
    pub log: String,
}

/// Read a resource's log
#[utoipa::path(get, path = "/api/v1/resources/{resource_id}/log", tag = "Resources",
    responses((status = OK, description = "The log", body = ResourceLog)))]
async fn get_log(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<Json<ResourceLog>> {
    Ok(Json(ResourceLog { log: provisioning.log(&actor, resource_id).await? }))
}
