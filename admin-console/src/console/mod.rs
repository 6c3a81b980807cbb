//! The pages that only system admins have.

mod admins;
mod attention;
mod clients;
mod export;
mod manage;
mod new_tenant;
mod outbox;
pub mod overview;
pub mod reference;
mod resources;
mod rollouts;
mod signups;
mod tenant;
mod tenant_list;
mod tiers;
mod timeline;
mod webhooks;

use askama::Template;
use axum::Router;
use axum::routing::get;
use foundation::pages::Browser;
use foundation::{Result, TenantId};
use tenants::Tenant;

use crate::visit::{Visit, page};
use crate::{Console, workspace};

pub fn routes() -> Router<Console> {
    Router::new()
        .route("/console", get(overview::show))
        .route("/console/", get(async |browser: Browser| browser.redirect("/console")))
        .route("/console/tenants", get(tenant_list::show))
        .route("/console/tenants.csv", get(export::tenants))
        .route("/console/tenants/new", page(new_tenant::show))
        .route("/console/tenants/{workspace}", page(tenant::show))
        .route("/console/tenants/{workspace}/manage", page(manage::show))
        .route("/console/signups", page(signups::show))
        .route("/console/resources", page(resources::show))
        .route("/console/rollouts", page(rollouts::show))
        .route("/console/outbox", page(outbox::show))
        .route("/console/webhooks", page(webhooks::list))
        .route("/console/webhooks/{id}", page(webhooks::one))
        .route("/console/events", get(workspace::events::show))
        .route("/console/tiers", get(tiers::show))
        .route("/console/clients", page(clients::show))
        .route("/console/admins", page(admins::show))
        .merge(workspace::import::routes("/console/tenants"))
        .merge(workspace::sso::routes("/console"))
}

/// The tenants that a list's rows belong to.
pub async fn tenants_of(
    v: &Visit,
    ids: impl Iterator<Item = Option<TenantId>>,
) -> Result<Vec<Tenant>> {
    tenants::find_many(&v.services().cx.db, &ids.flatten().collect::<Vec<_>>()).await
}

#[derive(Template)]
#[template(
    ext = "html",
    source = r#"{% if let Some(tenant) = tenant -%}
    <a href="{{ base }}/console/tenants/{{ tenant.id }}">{{ tenant.name }}</a>{% endif %}"#
)]
pub struct TenantLink<'a> {
    base: &'a str,
    tenant: Option<&'a Tenant>,
}

impl askama::filters::HtmlSafe for TenantLink<'_> {}

pub fn name_of<'a>(v: &'a Visit, among: &'a [Tenant], id: &Option<TenantId>) -> TenantLink<'a> {
    TenantLink { base: v.base(), tenant: among.iter().find(|tenant| Some(tenant.id) == *id) }
}
