//! The console: the pages of system admins. The portal: those of tenants' admins.

mod admin;
mod labels;
mod new_tenant;
mod portal;
mod reference;
mod tenant;
mod tenant_list;
mod timeline;

use axum::Router;
use axum::routing::{get, post};
use foundation::pages::Browser;
use onboarding::{Onboarding, Services};

pub use reference::routes as reference_routes;

#[derive(Clone)]
pub struct Console {
    pub services: Services,
    pub onboarding: Onboarding,
}

impl Console {
    pub fn pages(&self) -> Router {
        Router::new()
            .route("/console", get(async |browser: Browser| browser.redirect("/console/tenants")))
            .route("/console/", get(async |browser: Browser| browser.redirect("/console")))
            .route("/console/tenants", get(tenant_list::show))
            .route("/console/tenants/new", get(new_tenant::show).post(new_tenant::submit))
            .route("/console/tenants/{tenant_id}", get(tenant::show))
            .route("/console/tenants/{tenant_id}/{workflow}/retry", post(tenant::retry))
            .route("/console/tenants/{tenant_id}/{workflow}/rollback", post(tenant::roll_back))
            .route(
                "/console/tenants/{tenant_id}/users/{user_id}/invite",
                post(tenant::invite_again),
            )
            .route("/console/tenants/{tenant_id}/billing/retry", post(tenant::retry_billing))
            .with_state(self.clone())
    }

    pub fn portal(&self) -> Router {
        Router::new()
            .route("/portal", get(async |browser: Browser| browser.redirect("/portal/billing")))
            .route("/portal/billing", get(portal::show).post(portal::pay))
            .route("/portal/billing/check", post(portal::check))
            .with_state(self.clone())
    }
}
