//! The API route for tiers.

use axum::Json;
use axum::extract::State;
use foundation::http::Query;
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::{Tenants, Tier};

pub fn routes() -> OpenApiRouter<Tenants> {
    OpenApiRouter::new().routes(routes!(list_tiers))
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
