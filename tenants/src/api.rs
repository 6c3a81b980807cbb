//! The API routes for tiers and entitlements.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use foundation::http::{Body, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::secrets::{base64url, sha256};
use foundation::{Actor, Result, TenantId};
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

#[derive(Serialize, ToSchema)]
pub struct NamedTier {
    pub name: String,
    #[serde(flatten)]
    pub tier: Tier,
}

impl Tenants {
    pub fn list_tiers(&self, actor: &Actor) -> Result<Vec<NamedTier>> {
        actor.require_system_admin()?;
        let named =
            |(name, tier): (&str, &Tier)| NamedTier { name: name.into(), tier: tier.clone() };
        Ok(self.tiers.iter().map(named).collect())
    }
}

/// List tiers
///
/// The tiers in the config, by name.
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
/// Send its `ETag` as `If-None-Match` to get 304 while nothing has changed. The scope
/// `tenantry:entitlements` allows this for any tenant.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/entitlements", tag = "Tiers",
    responses((status = OK, description = "Its features and limits", body = Entitlements),
              (status = NOT_MODIFIED, description = "They are as they were")))]
async fn get_entitlements(
    State(tenants): State<Tenants>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    headers: HeaderMap,
) -> Result<Response> {
    let entitlements = tenants.entitlements(&actor, tenant_id).await?;
    let tag = format!("\"{}\"", base64url(&sha256(serde_json::to_vec(&entitlements)?)[..16]));
    let known = headers.get_all(header::IF_NONE_MATCH).iter().flat_map(|list| list.to_str());
    let mut known =
        known.flat_map(|list| list.split(',')).map(|tag| tag.trim().trim_start_matches("W/"));
    let caching = [(header::ETAG, tag.as_str()), (header::CACHE_CONTROL, "private, no-cache")];
    Ok(match known.any(|known| known == tag || known == "*") {
        true => (StatusCode::NOT_MODIFIED, caching).into_response(),
        false => (caching, Json(entitlements)).into_response(),
    })
}

/// Replace a tenant's exceptions to its tier
#[utoipa::path(put, path = "/api/v1/tenants/{tenant_id}/entitlements/overrides", tag = "Tiers",
    request_body = Overrides,
    responses((status = OK, description = "Its features and limits", body = Entitlements)))]
async fn set_overrides(
    State(tenants): State<Tenants>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Body(overrides): Body<Overrides>,
) -> Result<Json<Entitlements>> {
    tenants.set_overrides(&actor, tenant_id, overrides).await.map(Json)
}
