//! The API routes of the registry.

use axum::Json;
use axum::extract::State;
use foundation::http::{Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::{Provisioning, Resource, ResourceFilter};

pub fn routes() -> OpenApiRouter<Provisioning> {
    OpenApiRouter::new().routes(routes!(list_resources)).routes(routes!(list_tenant_resources))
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

/// List a tenant's resources
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/resources", tag = "Resources",
    params(Paging),
    responses((status = OK, description = "A page of resources", body = Page<Resource>)))]
async fn list_tenant_resources(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Resource>>> {
    let filter = ResourceFilter { tenant_id: Some(tenant_id), ..ResourceFilter::default() };
    provisioning.list(&actor, filter, &paging).await.map(Json)
}
