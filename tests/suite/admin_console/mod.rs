//! Tests of the server-rendered pages: the console for system admins, the portal for a tenant's
//! admins, and self-service sign-up.

mod branding;
mod console;
mod gallery;
mod journeys;
mod operations;
mod portal;
mod signup;
mod translations;

use crate::harness::api::new_tenant;
use crate::harness::*;

const CONFIG: &str = include_str!("config.toml");

async fn site() -> Site {
    Site::new().await.with_config(CONFIG).set("clients.app.home_url", "http://{tenant}.app.test/")
}

/// Returns a browser in which the tenant's admin has signed in to the portal.
async fn sign_in_to_portal(server: &TestServer, tenant: &Tenant) -> Browser {
    let mut admin = Browser::new();
    admin.open(&format!("{}/portal/{}", server.url, tenant.slug)).await;
    admin.sign_in(&tenant.admin).await;
    admin.expect(200, "Invite a user");
    admin
}
