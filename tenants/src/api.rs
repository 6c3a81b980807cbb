//! The API route for tiers.

use axum::Json;
use axum::extract::State;
use foundation::paging::Page;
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
/// Every tier in the config, on one page.
#[utoipa::path(get, path = "/api/v1/tiers", tag = "Tiers",
    responses((status = OK, description = "The tiers", body = Page<NamedTier>)))]
async fn list_tiers(State(tenants): State<Tenants>, actor: Actor) -> Result<Json<Page<NamedTier>>> {
    tenants.list_tiers(&actor).map(Page::whole).map(Json)
}
