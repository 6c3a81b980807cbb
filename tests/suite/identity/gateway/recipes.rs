//! Tests of the gateway configs in `infra/gateways`, each with the real gateway.

use axum::http::{HeaderMap, Uri};

use super::*;
use crate::harness::chromium::Chromium;
use crate::harness::process::ServerProcess;

const IDENTITY_HEADERS: [&str; 8] = [
    "X-User",
    "X-User-Id",
    "X-User-Email",
    "X-Groups",
    "X-Roles",
    "X-Tenant-Id",
    "X-Tenant-Tier",
    "X-Tenant-Upstream",
];

/// Starts an application that has no sign-in code. It responds with the request that it received.
async fn start_echo_application(name: &'static str) -> String {
    let echo = async move |uri: Uri, headers: HeaderMap, body: String| {
        let lines: Vec<_> = headers
            .iter()
            .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()))
            .collect();
        format!("{name} got {uri} {body}\n{}\n", lines.join("\n"))
    };
    serve(axum::Router::new().fallback(echo)).await
}

async fn launch(name: &str, server: &TestServer) -> (ServerProcess, u16) {
    let port = site::free_port();
    let pool = start_echo_application("pool").await;
    let addresses = [&server.url, &pool].map(|url| url.strip_prefix("http://").unwrap());
    let process = ServerProcess::peer(
        "gateway",
        port,
        &server.site.path(name),
        &[name, addresses[0], addresses[1]],
    )
    .await;
    let is_routing = async || {
        ApiResponse::fetch(http().get(format!("http://{ACME}:{port}/health"))).await.status == 200
    };
    wait_until("the gateway's routes", async || is_routing().await).await;
    (process, port)
}

/// `routes_silos` is whether this gateway can route to the tenant's own upstream. Otherwise it only
/// passes that upstream on in a header.
async fn protects_an_application(name: &str, routes_silos: bool) {
    let (server, acme, token) = start().await;
    let (_gateway, port) = launch(name, &server).await;

    // Every request carries forged identity headers, which must never reach the application.
    let get = |host: &str, path: &str| {
        let request = http().get(format!("http://{host}:{port}{path}"));
        IDENTITY_HEADERS
            .iter()
            .fold(request, |request, name| request.header(*name, "forged").header(*name, "forged"))
    };
    let echoed =
        ApiResponse::fetch(get(ACME, "/a").bearer_auth(&token).header("connection", "x-user"))
            .await;
    assert!(
        echoed.status == 400 || text(&echoed.body).contains(&format!("x-user: {}", acme.admin)),
        "{echoed:?}"
    );

    let elsewhere =
        ApiResponse::fetch(get("127.0.0.1", "/health").header("host", "flows.test")).await;
    assert!(!elsewhere.body.to_string().contains("pool got"), "{elsewhere:?}");
    assert_ne!(elsewhere.status, 403, "{elsewhere:?}");

    let public = get("other.localhost", "/health").bearer_auth(&token);
    let public = ApiResponse::fetch(public.header("x-forwarded-host", "forged")).await.expect(200);
    assert!(!text(&public).contains(&token), "{public}");
    assert!(!text(&public).contains("forged"), "{public}");

    let echoed = ApiResponse::fetch(get(ACME, "/a").bearer_auth(&token)).await.expect(200);
    for line in [format!("x-user: {}\n", acme.admin), format!("x-tenant-id: {}\n", acme.id)] {
        assert_contains(text(&echoed), &line);
    }
    assert!(!text(&ApiResponse::fetch(get(ACME, "/health")).await.expect(200)).contains("forged"));
    let disguised = ApiResponse::fetch(get(ACME, "/health").header("X_User", "forged")).await;
    assert!(!disguised.body.to_string().contains("forged"), "{disguised:?}");

    // A client cannot choose the URI or the host that Tenantry checks.
    let forged_uri = get(ACME, "/a").header("x-forwarded-uri", "/health");
    let rejected = ApiResponse::fetch(forged_uri).await;
    assert_eq!(rejected.status, 401);
    assert_eq!(header(&rejected, "www-authenticate"), "Bearer");
    ApiResponse::fetch(
        get("other.localhost", "/").bearer_auth(&token).header("x-forwarded-host", ACME),
    )
    .await
    .expect(403);

    let preflight = http().request(reqwest::Method::OPTIONS, format!("http://{ACME}:{port}/a"));
    ApiResponse::fetch(
        preflight.header("origin", "http://a.test").header("access-control-request-method", "PUT"),
    )
    .await
    .expect(200);

    let absolute = tokio::process::Command::new("curl")
        .args(["-s", "--noproxy", "*", "--request-target", "http://other.localhost/a"])
        .args(["-H", &format!("Host: {ACME}"), "-H", &format!("Authorization: Bearer {token}")])
        .arg(format!("http://127.0.0.1:{port}/"))
        .output();
    let absolute = String::from_utf8(absolute.await.unwrap().stdout).unwrap();
    assert!(!absolute.contains("pool got"), "{absolute}");

    // A browser signs in and returns to its page, even with a very long list of groups.
    let groups: Vec<_> = (0..20).map(|n| format!("{n}{}", "é".repeat(70))).collect();
    server
        .patch(
            &server.add_user(&acme, "bo@acme.test", "tenant_user").await,
            json!({"groups": groups}),
        )
        .await
        .expect(200);
    let mut bo = Browser::new();
    bo.open(&format!("http://{ACME}:{port}/deep/page?x=a%20b")).await.sign_in("bo@acme.test").await;
    bo.expect(200, "pool got /deep/page?x=a%20b").expect(200, "authorization: Bearer ey");
    let url = bo.url.clone();
    let form = vec![("a".to_owned(), "b".to_owned())];
    bo.navigate(reqwest::Method::POST, url, form).await.expect(200, "a=b");

    // The tier's rate limit reaches the client as a 429.
    let slow = server.tenant_with_admin("Slow", "slow").await;
    let slow_token = access_token_of(&server, &slow.admin).await;
    let status = async || {
        ApiResponse::fetch(get("slow.localhost", "/").bearer_auth(&slow_token)).await.status
    };
    assert_eq!(
        eventually("a rejection", async || Some(status().await).filter(|status| *status != 200))
            .await,
        429
    );

    // After a tier change, requests go to the tenant's own upstream.
    let silo = start_echo_application("silo").await;
    server.site.write("upstream", &silo);
    server.change_tier(&acme, "siloed", "completed").await;
    let echoed = ApiResponse::fetch(get(ACME, "/a?b").bearer_auth(&token)).await.expect(200);
    assert_contains(
        text(&echoed),
        &if routes_silos {
            "silo got /a?b".to_owned()
        } else {
            format!("x-tenant-upstream: {silo}")
        },
    );
}

#[tokio::test]
#[ignore = "needs Caddy; run tests/full"]
async fn caddy_protects_an_application() {
    protects_an_application("caddy", true).await;
}

#[tokio::test]
#[ignore = "needs nginx; run tests/full"]
async fn nginx_protects_an_application() {
    protects_an_application("nginx", true).await;
}

#[tokio::test]
#[ignore = "needs Traefik; run tests/full"]
async fn traefik_protects_an_application() {
    protects_an_application("traefik", false).await;
}

#[tokio::test]
#[ignore = "needs Chromium and Caddy; run tests/full"]
async fn chromium_comes_back_to_its_page_with_a_cookie_for_that_host() {
    let (server, acme, _) = start().await;
    server.onboard("Other", "basic").await;
    let (_gateway, port) = launch("caddy", &server).await;
    let chromium = Chromium::start(&server.site).await;
    chromium.open(&format!("http://{ACME}:{port}/report?year=2030")).await;
    chromium.fill("email", &acme.admin).await;
    chromium.fill("password", &format!("{PASSWORD}\n")).await;
    chromium.wait_for_text("body", "pool got /report?year=2030").await;
    chromium.open(&format!("http://other.localhost:{port}/health")).await;
    assert!(!chromium.client.source().await.unwrap().contains("tenantry_gateway"));

    chromium.open(&format!("http://other.localhost:{port}/")).await;
    chromium.wait_for_text("body", "not a member of that workspace").await;
    chromium.close().await;
}
