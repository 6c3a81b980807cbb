//! The API routes for resources: listing them, reading their secrets, purging and reviving them.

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
/// Returns the pools and every tenant's resources, oldest first.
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
/// A retained resource is one that is out of use, but kept with its data. Purging destroys it now,
/// in the background. It stays in the list until its driver has been asked whether it is gone.
#[utoipa::path(post, path = "/api/v1/resources/{resource_id}/purge", tag = "Resources",
    responses((status = ACCEPTED, description = "The resource", body = Resource)))]
async fn purge_resource(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<(StatusCode, Json<Resource>)> {
    let resource = provisioning.purge(&actor, resource_id).await?;
    Ok((StatusCode::ACCEPTED, Json(resource)))
}

/// Revive a retained resource
///
/// Makes the resource its tenant's `current` copy, and allows writes to it again in the background.
/// The copy that was `current` before is closed to writes, and is retained until you purge it.
#[utoipa::path(post, path = "/api/v1/resources/{resource_id}/revive", tag = "Resources",
    responses((status = ACCEPTED, description = "The resource", body = Resource)))]
async fn revive_resource(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(resource_id): Path<ResourceId>,
) -> Result<(StatusCode, Json<Resource>)> {
    let resource = provisioning.revive(&actor, resource_id).await?;
    Ok((StatusCode::ACCEPTED, Json(resource)))
}

/// List a tenant's resources
///
/// Returns the resources that the tenant uses now, which have the role `current`. A service with
/// the scope `tenantry:resources` may call this for any tenant.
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
/// Each read is recorded as an event. A service with the scope `tenantry:resources` may call this
/// for any tenant.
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
/// Use this for a pool or a retained copy. Each read is recorded as an event.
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
    /// The last 64 KiB of output from the latest run of the resource's script.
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
    let log = provisioning.log(&actor, resource_id).await?;
    Ok(Json(ResourceLog { log }))
}
