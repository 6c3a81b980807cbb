//! The API routes for a tenant's domains.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result, TenantId};
use identity_records::domains::Domain;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::Admin;
use crate::domains::NewDomain;

pub fn routes() -> OpenApiRouter<Arc<Admin>> {
    OpenApiRouter::new()
        .routes(routes!(list_domains, add_domain))
        .routes(routes!(remove_domain))
        .routes(routes!(verify_domain))
}

/// List a tenant's domains
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/domains", tag = "Domains", params(Paging),
    responses((status = OK, description = "A page of domains", body = Page<Domain>)))]
async fn list_domains(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Domain>>> {
    admin.domains(&actor, tenant_id, &paging).await.map(Json)
}

/// Add a domain
///
/// The domain has no effect until it is verified. If the tenant already has this domain, the
/// existing one is returned.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/domains", tag = "Domains",
    params(IdempotencyKey), request_body = NewDomain,
    responses((status = CREATED, description = "The domain", body = Domain)))]
async fn add_domain(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewDomain>,
) -> Result<(StatusCode, Json<Domain>)> {
    let domain = admin.add_domain(&actor, tenant_id, new, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(domain)))
}

/// Verify a domain by its TXT record
///
/// Fails with 409 `record_missing` until the TXT record is visible in DNS.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/domains/{domain_id}/verify",
    tag = "Domains",
    responses((status = OK, description = "The domain", body = Domain)))]
async fn verify_domain(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<Json<Domain>> {
    admin.verify_domain(&actor, tenant_id, id).await.map(Json)
}

/// Remove a domain
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/domains/{domain_id}", tag = "Domains",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_domain(
    State(admin): State<Arc<Admin>>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<StatusCode> {
    admin.remove_domain(&actor, tenant_id, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
