//! The console, the portal and sign-up.

mod branding;
mod console;
mod gallery;
mod journeys;
mod operations;
mod portal;
mod signup;

use crate::harness::api::new_tenant;
use crate::harness::*;

const CONFIG: &str = r#"
[network]
allow_private = ["127.0.0.1"]

[tiers.another]
self_service = true
directory = "dedicated"
resources = { orders = "silo" }
limits = { users = 3 }
auth = { sso = true }
"#;

async fn site() -> Site {
    Site::new().await.with_config(CONFIG).set("clients.app.home_url", "http://{tenant}.app.test/")
}

async fn portal(server: &TestServer, tenant: &Tenant) -> Browser {
    let mut admin = Browser::new();
    admin
        .open(&format!("{}/portal/{}", server.url, tenant.slug))
        .await
        .sign_in(&tenant.admin)
        .await;
    admin.expect(200, "Invite a user");
    admin
}
