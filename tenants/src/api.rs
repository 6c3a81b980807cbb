//! The API routes for tiers and entitlements.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use foundation::http::{Body, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::secrets::{base64url, sha256};
use foundation::{Actor, Permission, Result, TenantId};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::{Entitlements, Overrides, Tenants, Tier};

pub fn routes() -> OpenApiRouter<Tenants> {
    OpenApiRouter::new()
        .routes(routes!(list_tiers))
        .routes(routes!(get_entitlements))
        .routes(routes!(set_overrides))
}

/// A tier from the config, with its name.
#[derive(Serialize, ToSchema)]
pub struct NamedTier {
    pub name: String,
    #[serde(flatten)]
    pub tier: Tier,
}

impl Tenants {
    pub fn list_tiers(&self, actor: &Actor) -> Result<Vec<NamedTier>> {
        actor.require_global(Permission::ReadTiers)?;
        let named =
            |(name, tier): (&str, &Tier)| NamedTier { name: name.into(), tier: tier.clone() };
        Ok(self.tiers.iter().map(named).collect())
    }
}

/// List tiers
///
/// Lists the tiers in the config, sorted by name.
#[utoipa::path(get, path = "/api/v1/tiers", tag = "Tiers", params(Paging),
    responses((status = OK, description = "The tiers", body = Page<NamedTier>)))]
async fn list_tiers(
    State(tenants): State<Tenants>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<NamedTier>>> {
    paging.slice(tenants.list_tiers(&actor)?, |tier| tier.name.clone()).map(Json)
}

/// Read a tenant's entitlements
///
/// Returns the features and limits of the tenant's tier, with the tenant's overrides applied. Send
/// the `ETag` of an earlier response as `If-None-Match` to get 304 if nothing has changed. A
/// service with the scope `tenantry:entitlements` may call this for any tenant.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/entitlements", tag = "Tiers",
    responses((status = OK, description = "The features and limits", body = Entitlements),
              (status = NOT_MODIFIED, description = "Nothing has changed")))]
async fn get_entitlements(
    State(tenants): State<Tenants>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    headers: HeaderMap,
) -> Result<Response> {
    let entitlements = tenants.entitlements(&actor, tenant_id).await?;
    let digest = sha256(serde_json::to_vec(&entitlements)?);
    let etag = format!("\"{}\"", base64url(&digest[..16]));
    let caching = [(header::ETAG, etag.as_str()), (header::CACHE_CONTROL, "private, no-cache")];
    if client_has_etag(&headers, &etag) {
        return Ok((StatusCode::NOT_MODIFIED, caching).into_response());
    }
    Ok((caching, Json(entitlements)).into_response())
}

/// Whether `If-None-Match` matches `etag`, by the weak comparison of RFC 9110 section 13.1.2.
fn client_has_etag(headers: &HeaderMap, etag: &str) -> bool {
    let lists = headers.get_all(header::IF_NONE_MATCH).iter().flat_map(|list| list.to_str());
    lists
        .flat_map(|list| list.split(','))
        .map(|given| given.trim().trim_start_matches("W/"))
        .any(|given| given == etag || given == "*")
}

/// Replace a tenant's overrides
///
/// Overrides give one tenant other features or limits than its tier has. This call replaces all of
/// the tenant's overrides.
#[utoipa::path(put, path = "/api/v1/tenants/{tenant_id}/entitlements/overrides", tag = "Tiers",
    request_body = Overrides,
    responses((status = OK, description = "The features and limits", body = Entitlements)))]
async fn set_overrides(
    State(tenants): State<Tenants>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Body(overrides): Body<Overrides>,
) -> Result<Json<Entitlements>> {
    tenants.set_overrides(&actor, tenant_id, overrides).await.map(Json)
}
