//! Forward-auth, and the other ways in which services check a token.

mod bearer;
mod browser;
mod languages;
mod outage;
mod recipes;
mod revocation;

use crate::harness::*;

const CONFIG: &str = r#"
[resources.stack]
driver = "command"
command = ["sh", "-c", "printf '{\"outputs\": {\"url\": \"%s\"}}' \"$(cat upstream)\" >$TENANTRY_OUTPUT"]

[tiers.siloed]
resources = { stack = "silo" }

[tiers.slow]
limits = { requests_per_second = 1 }

[[gateway.hosts]]
host = "{tenant}.localhost"
client = "app"
public_paths = ["/health"]
upstream = "stack.url"
allow_preflight = true

[[gateway.hosts]]
host = "flows.test"
client = "app"
tenant = "acme"
groups = ["ops"]

[[gateway.hosts]]
host = "admins.test:8443"
client = "app"
any_tenant = true
roles = ["tenant_admin"]

[[gateway.hosts]]
host = "orders.test"
client = "service"
any_tenant = true
"#;

const ACME: &str = "acme.localhost";

async fn site() -> Site {
    Site::new().await.with_config(CONFIG)
}

/// A server, its tenant Acme, and a token of Acme's admin.
async fn start_on(site: Site) -> (TestServer, Tenant, String) {
    let server = TestServer::start_on(site).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let token = token_of(&server, &acme.admin).await;
    (server, acme, token)
}

async fn start() -> (TestServer, Tenant, String) {
    start_on(site().await).await
}

async fn token_of(server: &TestServer, email: &str) -> String {
    server.relying_party().await.sign_in(email, &[]).await.access_token
}

/// Asks as a gateway would.
async fn ask(node: &str, host: &str, uri: &str, headers: &[(&str, &str)]) -> ApiResponse {
    let url =
        if node.contains("/gateway/") { node.to_owned() } else { format!("{node}/gateway/auth") };
    let request = http().get(url).header("x-forwarded-host", host).header("x-forwarded-uri", uri);
    ApiResponse::fetch(
        headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, value.as_bytes())),
    )
    .await
}

async fn ask_with(node: &str, host: &str, token: &str) -> ApiResponse {
    ask(node, host, "/", &[("authorization", &format!("Bearer {token}"))]).await
}

fn header<'a>(reply: &'a ApiResponse, name: &str) -> &'a str {
    reply.headers.get(name).unwrap_or_else(|| panic!("no {name} in {reply:?}")).to_str().unwrap()
}
