//! Tests of the rate limits on public routes.

use crate::harness::*;

async fn start_with_rate_limits(trusted_proxies: &str) -> TestServer {
    let site = Site::new()
        .await
        .set("rate_limits.enabled", "true")
        .set("rate_limits.forms_per_minute", "2")
        .set("rate_limits.requests_per_minute", "10")
        .set("server.trusted_proxies", trusted_proxies);
    TestServer::start_on(site).await
}

async fn try_sign_in(server: &TestServer, forwarded_for: &str) -> Browser {
    let mut browser = Browser::new();
    browser.extra_headers.push(("x-forwarded-for", forwarded_for.to_owned()));
    browser.open(&format!("{}/login", server.url)).await.sign_in("nobody@x.test").await;
    browser
}

#[tokio::test]
async fn a_forged_x_forwarded_for_header_does_not_avoid_the_rate_limit() {
    let server = start_with_rate_limits("[]").await;
    server.get_ok("/tiers").await;
    try_sign_in(&server, "192.0.2.1").await.expect(422, "not correct");
    try_sign_in(&server, "192.0.2.2").await.expect(422, "not correct");
    let mut limited = try_sign_in(&server, "192.0.2.3").await;
    assert!(limited.expect(429, "Too many attempts").headers.contains_key("retry-after"));

    // The token endpoint is limited too, while authenticated API calls keep working.
    let mut statuses = Vec::new();
    for _ in 0..20 {
        statuses.push(
            ApiResponse::fetch(http().post(format!("{}/oauth/token", server.url))).await.status,
        );
        server.get_ok("/tiers").await;
    }
    assert_eq!(statuses[0], 400, "{statuses:?}");
    assert!(statuses.contains(&429), "{statuses:?}");
}

#[tokio::test]
async fn behind_a_trusted_proxy_each_client_has_its_own_rate_limit() {
    let server = start_with_rate_limits("['127.0.0.1']").await;
    for (forwarded_for, status) in [
        ("192.0.2.1", 422),
        ("198.51.100.7, 192.0.2.1", 422),
        ("198.51.100.8, 192.0.2.1, 127.0.0.1", 429),
        ("192.0.2.2", 422),
    ] {
        assert_eq!(try_sign_in(&server, forwarded_for).await.status, status, "{forwarded_for}");
    }
}

#[tokio::test]
async fn the_limits_can_be_switched_off() {
    let server = start_with_rate_limits("[]")
        .await
        .restart(async |site| site.set("rate_limits.enabled", "false"))
        .await;
    for _ in 0..8 {
        try_sign_in(&server, "").await.expect(422, "not correct");
    }
}
