//! A browser's way through sign-in, with the test as its gateway.

use super::*;

const PAGE: (&str, &str) = ("accept", "text/html,*/*");

fn cookie_of(reply: &ApiResponse) -> String {
    let cookie = header(reply, "set-cookie");
    assert!(cookie.contains("HttpOnly") && !cookie.contains("Domain"), "{cookie}");
    cookie.split(';').next().unwrap().to_owned()
}

/// Signs in at a tenant's own domain. Gives the browser, its first cookie and the URI it returns
/// to.
async fn signed_in(server: &TestServer, tenant: &Tenant) -> (Browser, String, String) {
    let domain = json!({"domain": "acme.test", "use": "host", "verified": true});
    server.post(&tenant.route("/domains"), domain).await.expect(201);
    let first =
        ask(&server.url, "acme.test", "//a?b=%2F", &[PAGE, ("x-forwarded-proto", "https")]).await;
    assert_contains(header(&first, "set-cookie"), "__Host-");
    let first = ask(&server.url, "acme.test", "//a?b=%2F", &[PAGE]).await;
    let mut ann = Browser::new();
    ann.open(header(&first, "location"))
        .await
        .expect(200, "Sign in to Acme")
        .sign_in(&tenant.admin)
        .await;
    let back = ann.url.as_str().strip_prefix("http://acme.test").unwrap().to_owned();
    (ann, cookie_of(&first), back)
}

#[tokio::test]
async fn a_code_works_once_in_its_own_browser_and_its_cookie_on_one_host() {
    let (server, acme, _) = start().await;
    let (node, (_, began, back)) = (&server.url, signed_in(&server, &acme).await);
    ask(node, "acme.test", &back, &[PAGE]).await.expect(403);
    let stranger = format!("tenantry_gateway_state={}", "0".repeat(64));
    for (host, cookie) in [("acme.test", &stranger), (ACME, &began)] {
        assert!(
            !ask(node, host, &back, &[("cookie", cookie)]).await.headers.contains_key("set-cookie")
        );
    }
    let returned = ask(node, "acme.test", &back, &[("cookie", &began)]).await;
    assert_eq!(header(&returned, "location"), "http://acme.test//a?b=%2F");
    assert!(
        !ask(node, "acme.test", &back, &[("cookie", &began)])
            .await
            .headers
            .contains_key("set-cookie")
    );

    let cookie = ("cookie", &*format!("other=é; {}", cookie_of(&returned)));
    let passed = ask(node, "acme.test", "/", &[cookie]).await;
    assert_eq!(header(&passed, "x-user"), acme.admin);
    ask(node, ACME, "/", &[("authorization", header(&passed, "authorization"))]).await.expect(200);
    ask(node, ACME, "/", &[cookie]).await.expect(401);

    let post = ("x-forwarded-method", "POST");
    ask(node, "acme.test", "/", &[cookie, post, ("origin", "http://acme.test")]).await.expect(200);
    ask(node, "acme.test", "/", &[cookie, post, ("origin", "http://other.test")]).await.expect(403);
    ask(node, "acme.test", "/", &[cookie, post, ("sec-fetch-site", "same-site")]).await.expect(403);
    ask(node, "acme.test", "/", &[post, PAGE]).await.expect(401);
    ask(node, "nobody.localhost", "/", &[PAGE]).await.expect(404);
}

#[tokio::test]
async fn the_cookie_outlives_its_token_and_ends_with_the_sign_in() {
    let (server, acme, _) = start().await;
    let (node, (mut ann, began, back)) = (&server.url, signed_in(&server, &acme).await);
    let cookie =
        ("cookie", &*cookie_of(&ask(node, "acme.test", &back, &[("cookie", &began)]).await));
    let id = header(&ask(node, "acme.test", "/", &[cookie]).await, "x-user-id").to_owned();
    server
        .patch(&acme.route(&format!("/users/{id}")), json!({"groups": ["new"]}))
        .await
        .expect(200);
    server.advance_clock(TimeDelta::hours(1));
    assert_eq!(header(&ask(node, "acme.test", "/", &[cookie]).await, "x-groups"), "new");

    let leaving = ask(node, "acme.test", "/.tenantry/logout", &[cookie, PAGE]).await;
    ann.open(header(&leaving, "location"))
        .await
        .submit(&[])
        .await
        .expect(200, "You are signed out");
    ask(node, "acme.test", "/", &[cookie, PAGE]).await.expect(302);
}

#[tokio::test]
async fn the_cookie_outlasts_the_withdrawal_of_its_tokens_key() {
    let (server, acme, _) = start().await;
    let (node, (_, began, back)) = (&server.url, signed_in(&server, &acme).await);
    let cookie = cookie_of(&ask(node, "acme.test", &back, &[("cookie", &began)]).await);
    let by_cookie = async || ask(node, "acme.test", "/", &[("cookie", &cookie)]).await;
    let old = by_cookie().await;

    server.site.run(&["keys", "rotate", "--withdraw"]).await.expect_exit(0);
    eventually("the refusal", async || {
        let bearer = [("authorization", header(&old, "authorization"))];
        (ask(node, "acme.test", "/", &bearer).await.status == 401).then_some(())
    })
    .await;
    by_cookie().await.expect(200);
}
