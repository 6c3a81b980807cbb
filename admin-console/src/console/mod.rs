//! The pages that only system admins can open.

mod admins;
mod attention;
mod clients;
mod export;
mod manage;
mod new_tenant;
mod outbox;
mod overview;
pub mod reference;
mod resources;
mod rollouts;
mod signups;
mod tenant;
mod tenant_links;
mod tenant_list;
mod tiers;
mod timeline;
mod webhooks;

use axum::Router;
use axum::routing::get;
use foundation::pages::Browser;

pub use tenant_links::TenantLinks;

use crate::request::get_and_post;
use crate::{Console, workspace};

pub fn routes() -> Router<Console> {
    Router::new()
        .route("/console", get(overview::show))
        .route("/console/", get(async |browser: Browser| browser.redirect("/console")))
        .route("/console/tenants", get(tenant_list::show))
        .route("/console/tenants.csv", get(export::tenants))
        .route("/console/tenants/new", get_and_post(new_tenant::show))
        .route("/console/tenants/{workspace}", get_and_post(tenant::show))
        .route("/console/tenants/{workspace}/manage", get_and_post(manage::show))
        .route("/console/signups", get_and_post(signups::show))
        .route("/console/resources", get_and_post(resources::show))
        .route("/console/rollouts", get_and_post(rollouts::show))
        .route("/console/outbox", get_and_post(outbox::show))
        .route("/console/webhooks", get_and_post(webhooks::list))
        .route("/console/webhooks/{id}", get_and_post(webhooks::show))
        .route("/console/events", get(workspace::events::show))
        .route("/console/tiers", get(tiers::show))
        .route("/console/clients", get_and_post(clients::show))
        .route("/console/admins", get_and_post(admins::show))
        .merge(workspace::import::routes("/console/tenants"))
        .merge(workspace::sso::routes("/console"))
}
