//! Tests of forward-auth for browsers, which sign in and get a cookie. The test acts as the
//! gateway.

use super::*;

const ACCEPT_HTML: (&str, &str) = ("accept", "text/html,*/*");

fn cookie_of(response: &ApiResponse) -> String {
    let cookie = header(response, "set-cookie");
    assert!(cookie.contains("HttpOnly"), "{cookie}");
    assert!(!cookie.contains("Domain"), "{cookie}");
    cookie.split(';').next().unwrap().to_owned()
}

/// Signs in at a tenant's custom domain. Returns the browser, the state cookie that the gateway set
/// at the start, and the URI on that domain to which the browser is sent back.
async fn signed_in(server: &TestServer, tenant: &Tenant) -> (Browser, String, String) {
    let domain = json!({"domain": "acme.test", "use": "host", "verified": true});
    server.post(&tenant.route("/domains"), domain).await.expect(201);
    let first = forward_auth(
        &server.url,
        "acme.test",
        "//a?b=%2F",
        &[ACCEPT_HTML, ("x-forwarded-proto", "https")],
    )
    .await;
    assert_contains(header(&first, "set-cookie"), "__Host-");

    let first = forward_auth(&server.url, "acme.test", "//a?b=%2F", &[ACCEPT_HTML]).await;
    let mut ann = Browser::new();
    ann.open(header(&first, "location"))
        .await
        .expect(200, "Sign in to Acme")
        .sign_in(&tenant.admin)
        .await;
    let return_uri = ann.url.as_str().strip_prefix("http://acme.test").unwrap().to_owned();
    (ann, cookie_of(&first), return_uri)
}

#[tokio::test]
async fn a_code_works_once_in_its_own_browser_and_the_cookie_works_on_one_host() {
    let (server, acme, _) = start().await;
    let node = &server.url;
    let (_, state_cookie, return_uri) = signed_in(&server, &acme).await;
    forward_auth(node, "acme.test", &return_uri, &[ACCEPT_HTML]).await.expect(403);

    let wrong_state = format!("tenantry_gateway_state={}", "0".repeat(64));
    for (host, cookie) in [("acme.test", &wrong_state), (ACME, &state_cookie)] {
        assert!(
            !forward_auth(node, host, &return_uri, &[("cookie", cookie)])
                .await
                .headers
                .contains_key("set-cookie")
        );
    }

    let returned = forward_auth(node, "acme.test", &return_uri, &[("cookie", &state_cookie)]).await;
    assert_eq!(header(&returned, "location"), "http://acme.test//a?b=%2F");
    assert!(
        !forward_auth(node, "acme.test", &return_uri, &[("cookie", &state_cookie)])
            .await
            .headers
            .contains_key("set-cookie")
    );

    let cookie = ("cookie", &*format!("other=é; {}", cookie_of(&returned)));
    let passed = forward_auth(node, "acme.test", "/", &[cookie]).await;
    assert_eq!(header(&passed, "x-user"), acme.admin);
    forward_auth(node, ACME, "/", &[("authorization", header(&passed, "authorization"))])
        .await
        .expect(200);
    forward_auth(node, ACME, "/", &[cookie]).await.expect(401);

    // The cookie authorizes a POST only from the same origin, which prevents CSRF.
    let post = ("x-forwarded-method", "POST");
    forward_auth(node, "acme.test", "/", &[cookie, post, ("origin", "http://acme.test")])
        .await
        .expect(200);
    forward_auth(node, "acme.test", "/", &[cookie, post, ("origin", "http://other.test")])
        .await
        .expect(403);
    forward_auth(node, "acme.test", "/", &[cookie, post, ("sec-fetch-site", "same-site")])
        .await
        .expect(403);
    forward_auth(node, "acme.test", "/", &[post, ACCEPT_HTML]).await.expect(401);
    forward_auth(node, "nobody.localhost", "/", &[ACCEPT_HTML]).await.expect(404);
}

#[tokio::test]
async fn the_cookie_outlives_its_token_and_ends_with_the_session() {
    let (server, acme, _) = start().await;
    let node = &server.url;
    let (mut ann, state_cookie, return_uri) = signed_in(&server, &acme).await;
    let cookie = (
        "cookie",
        &*cookie_of(
            &forward_auth(node, "acme.test", &return_uri, &[("cookie", &state_cookie)]).await,
        ),
    );
    let id = header(&forward_auth(node, "acme.test", "/", &[cookie]).await, "x-user-id").to_owned();
    server
        .patch(&acme.route(&format!("/users/{id}")), json!({"groups": ["new"]}))
        .await
        .expect(200);
    server.advance_clock(TimeDelta::hours(1));
    assert_eq!(header(&forward_auth(node, "acme.test", "/", &[cookie]).await, "x-groups"), "new");

    let leaving =
        forward_auth(node, "acme.test", "/.tenantry/logout", &[cookie, ACCEPT_HTML]).await;
    ann.open(header(&leaving, "location"))
        .await
        .submit(&[])
        .await
        .expect(200, "You are signed out");
    forward_auth(node, "acme.test", "/", &[cookie, ACCEPT_HTML]).await.expect(302);
}

#[tokio::test]
async fn the_cookie_still_works_after_its_tokens_signing_key_is_withdrawn() {
    let (server, acme, _) = start().await;
    let node = &server.url;
    let (_, state_cookie, return_uri) = signed_in(&server, &acme).await;
    let cookie = cookie_of(
        &forward_auth(node, "acme.test", &return_uri, &[("cookie", &state_cookie)]).await,
    );
    let by_cookie = async || forward_auth(node, "acme.test", "/", &[("cookie", &cookie)]).await;
    let old = by_cookie().await;

    server.site.run(&["keys", "rotate", "--withdraw"]).await.expect_exit(0);
    wait_until("the token to be rejected", async || {
        let bearer = [("authorization", header(&old, "authorization"))];
        forward_auth(node, "acme.test", "/", &bearer).await.status == 401
    })
    .await;
    by_cookie().await.expect(200);
}
