//! Every tenant's resources, the pools, and what is retained.

use askama::Template;
use axum::response::Response;
use foundation::paging::Page;
use foundation::{DateTime, Result, hold};
use provisioning::{Resource, ResourceStatus, Role};
use tenants::{Placement, Tenant};

use super::{name_of, tenants_of};
use crate::ui::labels::{Badged, Dated};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/resources.html")]
struct ResourcesPage<'a> {
    v: &'a Visit,
    resources: &'a Page<Resource>,
    tenants: Vec<Tenant>,
    held_since: Option<DateTime>,
    /// The names of each pool and its table.
    unprotected: Vec<(String, String)>,
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, purge(&v));
    let provisioning = &v.services().provisioning;
    let resources = provisioning.list(&v.actor, v.filter()?, &v.paging()?).await?;
    let page = ResourcesPage {
        v: &v,
        resources: &resources,
        tenants: tenants_of(&v, resources.items.iter().map(|resource| resource.tenant_id)).await?,
        held_since: hold::since(&v.services().cx.db).await?,
        unprotected: provisioning.known_unprotected_tables().await?,
    };
    v.page("Resources", &page)?.live(resources.items.iter().any(Resource::is_busy)).show()
}

pub async fn purge(v: &Visit) -> Result<Outcome> {
    if v.action() != "purge" {
        return Ok(Outcome::Stay);
    }
    v.services().provisioning.purge(&v.actor, v.posted.id()?).await?;
    Ok(Outcome::Done("purging"))
}

/// What an admin is asked before a purge.
pub fn purge_question(resource: &Resource) -> String {
    let reason = resource.retained_because.map(|reason| reason.explanation()).unwrap_or_default();
    let Resource { name, placement, .. } = resource;
    format!("Destroy the data in the retained {placement} of {name} now? {reason}")
}
