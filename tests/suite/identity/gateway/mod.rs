//! Tests of forward-auth, and of the other ways in which services check a token.

mod bearer;
mod browser;
mod languages;
mod outage;
mod recipes;
mod revocation;

use crate::harness::*;

const CONFIG: &str = include_str!("config.toml");

/// The host of the tenant Acme's application.
const ACME: &str = "acme.localhost";

async fn site() -> Site {
    Site::new().await.with_config(CONFIG)
}

/// Returns a server, its tenant Acme, and an access token of Acme's admin.
async fn start_on(site: Site) -> (TestServer, Tenant, String) {
    let server = TestServer::start_on(site).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let token = access_token_of(&server, &acme.admin).await;
    (server, acme, token)
}

async fn start() -> (TestServer, Tenant, String) {
    start_on(site().await).await
}

async fn access_token_of(server: &TestServer, email: &str) -> String {
    server.relying_party().await.sign_in(email, &[]).await.access_token
}

/// Asks Tenantry, as a gateway would, whether a request for `host` and `uri` may pass. `node` is a
/// node's URL, or the full URL of one of its `/gateway/` endpoints.
async fn forward_auth(node: &str, host: &str, uri: &str, headers: &[(&str, &str)]) -> ApiResponse {
    let url =
        if node.contains("/gateway/") { node.to_owned() } else { format!("{node}/gateway/auth") };
    let mut request =
        http().get(url).header("x-forwarded-host", host).header("x-forwarded-uri", uri);
    for (name, value) in headers {
        request = request.header(*name, value.as_bytes());
    }
    ApiResponse::fetch(request).await
}

/// Like [`forward_auth`], for a request to `/` with a bearer token.
async fn check_token(node: &str, host: &str, token: &str) -> ApiResponse {
    forward_auth(node, host, "/", &[("authorization", &format!("Bearer {token}"))]).await
}

fn header<'a>(response: &'a ApiResponse, name: &str) -> &'a str {
    response
        .headers
        .get(name)
        .unwrap_or_else(|| panic!("no {name} in {response:?}"))
        .to_str()
        .unwrap()
}
