//! A tenant's own pages. Its admins see them in the portal, and system admins see them as tabs.
//!
//! "Workspace" is the word for a tenant in everything that customers read.

mod billing;
pub mod clients;
mod domains;
pub mod events;
mod groups;
pub mod import;
mod policy;
mod scim;
pub mod sso;
mod users;

use axum::Router;
use axum::routing::{MethodRouter, get};

use crate::Console;
use crate::request::{AdminRequest, get_and_post};

/// The tenant's pages under `prefix`, which has a `{workspace}` segment.
pub fn routes(prefix: &str) -> Router<Console> {
    let route = |path| format!("{prefix}{path}");
    Router::new()
        .route(&route("/users"), get_and_post(users::list))
        .route(&route("/users/{id}"), get_and_post(users::show))
        .route(&route("/groups"), get_and_post(groups::show))
        .route(&route("/policy"), get_and_post(policy::show))
        .route(&route("/domains"), get_and_post(domains::show))
        .route(&route("/clients"), get_and_post(clients::show))
        .route(&route("/scim"), get_and_post(scim::show))
        .route(&route("/billing"), get_and_post(billing::show))
        .route(&route("/events"), get(events::show))
        .merge(import::routes(&route("/users")))
        .merge(sso::routes(prefix))
}

pub fn portal_routes() -> Router<Console> {
    routes("/portal/{workspace}")
        .route("/portal", redirect_to("/users"))
        .route("/portal/{workspace}", redirect_to("/users"))
        .route("/portal/billing", redirect_to("/billing"))
}

/// Redirects to a page of the signed-in admin's tenant.
fn redirect_to(path: &'static str) -> MethodRouter<Console> {
    get(async move |request: AdminRequest| request.browser.redirect(&request.route_to(path)))
}
