//! Limits on the public routes.

use crate::harness::*;

async fn limited(proxies: &str) -> TestServer {
    let site = (Site::new().await.set("rate_limits.enabled", "true"))
        .set("rate_limits.forms_per_minute", "2")
        .set("rate_limits.requests_per_minute", "10")
        .set("server.trusted_proxies", proxies);
    TestServer::start_on(site).await
}

async fn attempt(server: &TestServer, forwarded_for: &str) -> Browser {
    let mut browser = Browser::new();
    browser.extra_headers.push(("x-forwarded-for", forwarded_for.to_owned()));
    browser.open(&format!("{}/login", server.url)).await.sign_in("nobody@x.test").await;
    browser
}

#[tokio::test]
async fn a_flood_is_refused_whatever_it_claims_to_be_forwarded_for() {
    let server = limited("[]").await;
    server.get_ok("/tiers").await;
    attempt(&server, "192.0.2.1").await.expect(422, "not correct");
    attempt(&server, "192.0.2.2").await.expect(422, "not correct");
    let mut refused = attempt(&server, "192.0.2.3").await;
    assert!(refused.expect(429, "Too many attempts").headers.contains_key("retry-after"));

    let mut statuses = Vec::new();
    for _ in 0..20 {
        statuses.push(
            ApiResponse::fetch(http().post(format!("{}/oauth/token", server.url))).await.status,
        );
        server.get_ok("/tiers").await;
    }
    assert!(statuses[0] == 400 && statuses.contains(&429), "{statuses:?}");
}

#[tokio::test]
async fn behind_a_trusted_proxy_each_client_has_its_own_allowance() {
    let server = limited("['127.0.0.1']").await;
    for (forwarded_for, status) in [
        ("192.0.2.1", 422),
        ("198.51.100.7, 192.0.2.1", 422),
        ("198.51.100.8, 192.0.2.1, 127.0.0.1", 429),
        ("192.0.2.2", 422),
    ] {
        assert_eq!(attempt(&server, forwarded_for).await.status, status, "{forwarded_for}");
    }
}

#[tokio::test]
async fn the_limits_can_be_switched_off() {
    let server =
        limited("[]").await.restart(async |site| site.set("rate_limits.enabled", "false")).await;
    for _ in 0..8 {
        attempt(&server, "").await.expect(422, "not correct");
    }
}
