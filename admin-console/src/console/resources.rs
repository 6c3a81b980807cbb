//! Every tenant's resources, and the pools.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use provisioning::{Resource, ResourceStatus};
use tenants::{Placement, Tenant};

use super::{name_of, tenants_of};
use crate::ui::labels::Badged;
use crate::visit::Visit;

#[derive(Template)]
#[template(path = "console/resources.html")]
struct ResourcesPage<'a> {
    v: &'a Visit,
    resources: &'a Page<Resource>,
    tenants: Vec<Tenant>,
}

pub async fn show(v: Visit) -> Result<Response> {
    let resources = v.services().provisioning.list(&v.actor, v.filter()?, &v.paging()?).await?;
    let tenants = tenants_of(&v, resources.items.iter().map(|resource| resource.tenant_id)).await?;
    let page = ResourcesPage { v: &v, resources: &resources, tenants };
    v.page("Resources", &page)?.live(resources.items.iter().any(Resource::is_busy)).show()
}
