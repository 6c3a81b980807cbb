//! Tests of invitations and their one-time links.

use crate::harness::*;

/// Opens the link in the invitation email in a new browser. Returns the browser and the link.
async fn open_invitation(server: &TestServer, email: &str) -> (Browser, String) {
    let mut browser = Browser::new();
    let link = server.site.inbox().take(email).await.link();
    browser.open(&link).await;
    (browser, link)
}

#[tokio::test]
async fn a_link_works_once_and_an_invalid_password_does_not_use_it_up() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let (mut first, link) = open_invitation(&server, &acme.admin).await;
    first.submit(&[("password", "short")]).await.expect(422, "at least 8 characters");
    first.submit(&[("password", &"x".repeat(1025))]).await.expect(422, "at most 1024");

    let mut second = Browser::new();
    second.open(&link).await.expect(200, "Join Acme");
    tokio::join!(first.submit(&[("password", PASSWORD)]), second.submit(&[("password", PASSWORD)]));

    // One of the two succeeds, and the other finds the link used.
    assert_eq!(first.status + second.status, 200 + 410);
    first.open(&link).await.expect(410, "has been used or has expired");
}

#[tokio::test]
async fn a_link_expires_after_a_week_or_when_another_is_sent() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let user = server.get_ok(&acme.route("/users")).await;
    let resend = acme.route(&format!("/users/{}/invitation", field_values(&user, "id")[0]));
    let (mut browser, _) = open_invitation(&server, &acme.admin).await;
    server.post_empty(&resend).await.expect(202);
    browser.submit(&[("password", PASSWORD)]).await.expect(410, "expired");

    let (mut browser, _) = open_invitation(&server, &acme.admin).await;
    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::days(8));
    browser.submit(&[("password", PASSWORD)]).await.expect(410, "expired");

    server.post_empty(&resend).await.expect(202);
    server.accept_invitation(&acme.admin).await;
    server.post_empty(&resend).await.expect_error(409, "not_invited");
}

#[tokio::test]
async fn an_existing_account_joins_by_accepting_and_keeps_its_password() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
    server.post(&other.route("/users"), json!({"email": acme.admin})).await.expect(201);
    let application = server.relying_party().await;
    let mut browser = Browser::new();
    browser.open(&application.begin(&[("tenant", "other")]).url).await;
    browser.sign_in(&acme.admin).await.expect(403, "not a member");

    let (mut browser, _) = open_invitation(&server, &acme.admin).await;
    assert_eq!(browser.texts("input[type=password]").len(), 0);
    browser.submit(&[("password", "an ignored password")]).await.expect(200, "Welcome to Other");
    assert!(!browser.cookies.contains_key("tenantry_sign_in"));
    let tokens = application.sign_in(&acme.admin, &[("tenant", "other")]).await;
    assert_eq!(tokens.access()["tenant_id"], other.id);
}

#[tokio::test]
async fn a_password_set_before_the_email_was_confirmed_is_asked_for_again() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
    let bob = json!({"email": "bob@x.test", "temporary_password": PASSWORD});
    server.post(&acme.route("/users"), bob).await.expect(201);
    server.post(&other.route("/users"), json!({"email": "bob@x.test"})).await.expect(201);
    let (mut browser, _) = open_invitation(&server, "bob@x.test").await;
    browser.submit(&[("password", "something else")]).await.expect(422, "not correct");
    browser.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Other");
}

#[tokio::test]
async fn the_periodic_cleanup_deletes_expired_rows() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    server.relying_party().await.sign_in(&acme.admin, &[]).await;
    let request =
        server.request(reqwest::Method::POST, &acme.route("/users")).header("Idempotency-Key", "k");
    server.send(request.json(&json!({"email": "bob@x.test"}))).await.expect(201);
    server.wait_for_jobs().await;
    let tables = ["invitations", "sign_ins", "grants", "refresh_tokens", "idempotency_keys"];

    server.app.sweep().await.unwrap();
    let counts = server.row_counts().await;
    assert!(tables.iter().all(|table| counts[*table] > 0), "{counts:?}");
    server.advance_clock(TimeDelta::days(31));
    server.app.sweep().await.unwrap();
    let counts = server.row_counts().await;
    assert!(tables.iter().all(|table| counts[*table] == 0), "{counts:?}");
}
