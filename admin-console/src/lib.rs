//! The console for system admins, the portal for tenants' admins, and sign-up for new customers.
//!
//! A handler here parses a form, calls an operation of another crate, and renders the result. The
//! operations check permissions and own the transactions.

mod console;
mod request;
mod signup;
mod ui;
mod workspace;

use axum::Router;
use onboarding::signup::SignUps;
use onboarding::{Onboarding, Services};

pub use console::reference::routes as reference_routes;

/// The services that the pages call. It is the state of this crate's routers.
#[derive(Clone)]
pub struct Console {
    services: Services,
    onboarding: Onboarding,
    signups: SignUps,
}

impl Console {
    pub fn new(services: Services, signups: SignUps) -> Self {
        let onboarding = signups.onboarding.clone();
        Self { services, onboarding, signups }
    }

    /// The routes of the console, which is for system admins.
    pub fn pages(&self) -> Router {
        let tenant_pages = workspace::routes("/console/tenants/{workspace}");
        console::routes().merge(tenant_pages).with_state(self.clone())
    }

    /// The routes for customers: the portal and sign-up.
    pub fn public_pages(&self) -> Router {
        workspace::portal_routes().merge(signup::routes()).with_state(self.clone())
    }
}
