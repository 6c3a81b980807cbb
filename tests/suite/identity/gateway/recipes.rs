//! The recipes of `infra/gateways`, each with its real gateway.

use axum::http::{HeaderMap, Uri};

use super::*;
use crate::harness::chromium::Chromium;
use crate::harness::process::ServerProcess;

const FORGED: [&str; 8] = [
    "X-User",
    "X-User-Id",
    "X-User-Email",
    "X-Groups",
    "X-Roles",
    "X-Tenant-Id",
    "X-Tenant-Tier",
    "X-Tenant-Upstream",
];

/// An application without any code for sign-in. It shows what it gets.
async fn application(name: &'static str) -> String {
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
    let (port, pool) = (site::free_port(), application("pool").await);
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
    eventually("the gateway's routes", async || is_routing().await.then_some(())).await;
    (process, port)
}

async fn protects_an_application(name: &str, routes_silos: bool) {
    let (server, acme, token) = start().await;
    let (_gateway, port) = launch(name, &server).await;
    let get = |host: &str, path: &str| {
        let request = http().get(format!("http://{host}:{port}{path}"));
        FORGED
            .iter()
            .fold(request, |request, name| request.header(*name, "forged").header(*name, "forged"))
    };
    let seen =
        ApiResponse::fetch(get(ACME, "/a").bearer_auth(&token).header("connection", "x-user"))
            .await;
    assert!(
        seen.status == 400 || text(&seen.body).contains(&format!("x-user: {}", acme.admin)),
        "{seen:?}"
    );
    let elsewhere =
        ApiResponse::fetch(get("127.0.0.1", "/health").header("host", "flows.test")).await;
    assert!(
        !elsewhere.body.to_string().contains("pool got") && elsewhere.status != 403,
        "{elsewhere:?}"
    );
    let public = get("other.localhost", "/health").bearer_auth(&token);
    let public = ApiResponse::fetch(public.header("x-forwarded-host", "forged")).await.expect(200);
    assert!(!text(&public).contains(&token) && !text(&public).contains("forged"), "{public}");
    let seen = ApiResponse::fetch(get(ACME, "/a").bearer_auth(&token)).await.expect(200);
    for line in [format!("x-user: {}\n", acme.admin), format!("x-tenant-id: {}\n", acme.id)] {
        assert_contains(text(&seen), &line);
    }
    assert!(!text(&ApiResponse::fetch(get(ACME, "/health")).await.expect(200)).contains("forged"));
    let disguised = ApiResponse::fetch(get(ACME, "/health").header("X_User", "forged")).await;
    assert!(!disguised.body.to_string().contains("forged"), "{disguised:?}");

    let lying = get(ACME, "/a").header("x-forwarded-uri", "/health");
    let refused = ApiResponse::fetch(lying).await;
    assert_eq!((refused.status, header(&refused, "www-authenticate")), (401, "Bearer"));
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
    let (url, form) = (bo.url.clone(), vec![("a".to_owned(), "b".to_owned())]);
    bo.navigate(reqwest::Method::POST, url, form).await.expect(200, "a=b");

    let slow = server.tenant_with_admin("Slow", "slow").await;
    let theirs = token_of(&server, &slow.admin).await;
    let status =
        async || ApiResponse::fetch(get("slow.localhost", "/").bearer_auth(&theirs)).await.status;
    assert_eq!(
        eventually("a refusal", async || Some(status().await).filter(|status| *status != 200))
            .await,
        429
    );

    let silo = application("silo").await;
    server.site.write("upstream", &silo);
    server.change_tier(&acme, "siloed", "completed").await;
    let seen = ApiResponse::fetch(get(ACME, "/a?b").bearer_auth(&token)).await.expect(200);
    assert_contains(
        text(&seen),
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
    let ((_gateway, port), chromium) =
        (launch("caddy", &server).await, Chromium::start(&server.site).await);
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
