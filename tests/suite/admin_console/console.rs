//! The console's pages about tenants, in a browser without JavaScript.

use super::*;

#[tokio::test]
async fn the_console_asks_for_a_sign_in_and_returns_to_the_page() {
    let server = TestServer::start().await;
    let mut admin = server.sign_in_to_console().await;
    let acme = server.onboard("Acme", "basic").await;

    // Signing out ends the session, even for a copy of its cookie.
    let mut old_session = admin.clone();
    admin.press("Sign out", &[]).await.expect(200, "Sign in to the console");
    for route in ["", "/tenants", "/tenants/new", &acme.route("")] {
        old_session.open(&format!("/console{route}")).await.expect(200, "Sign in to the console");
    }
    old_session.sign_in(ADMIN).await.expect(200, &acme.id);

    // The return URL cannot lead to another site.
    admin.open("/console/login?next=//evil.test").await.sign_in(ADMIN).await;
    assert_eq!(admin.url.host_str(), Some("127.0.0.1"));
}

#[tokio::test]
async fn the_form_keeps_what_was_typed_and_a_double_click_creates_one_tenant() {
    let server = TestServer::start().await;
    let mut admin = server.sign_in_to_console().await;
    admin.expect(200, "No tenants yet").follow("New tenant").await;
    admin
        .submit(&[("name", "Acme"), ("slug", "www"), ("admin_email", "ann")])
        .await
        .expect(422, "");
    assert_eq!(admin.texts(".error").len(), 2);
    assert_contains(admin.text(), "Slug is reserved");

    let fixed = [("slug", ""), ("admin_email", "ann@acme.test")];
    let mut second_click = admin.clone();
    tokio::join!(admin.submit(&fixed), second_click.submit(&fixed));
    assert_eq!(admin.url, second_click.url);
    assert_eq!(field_values(&server.get_ok("/tenants").await, "slug"), ["acme"]);
}

#[tokio::test]
async fn a_failed_onboarding_shows_its_cause_and_can_be_rolled_back() {
    let server = TestServer::start().await;
    server.site.write("orders/0002_broken.sql", "nonsense");
    let acme = server.start_onboarding(new_tenant("Acme", "premium")).await;
    server.wait_for_onboarding(&acme, "failed").await;

    let mut admin = server.sign_in_to_console().await;
    admin.expect(200, "Onboarding failed").follow("Acme").await.expect(200, "0002_broken.sql");
    admin.clone().press("Roll back", &[("csrf", "forged")]).await.expect(403, "form has expired");
    admin.press("Roll back", &[]).await;
    server.wait_for_onboarding(&acme, "rolled_back").await;
    admin.open("").await.expect(200, "Rolled back").expect(200, &format!("by {ADMIN}"));
}

#[tokio::test]
async fn a_tenants_name_is_escaped_in_every_page_and_email() {
    let server = TestServer::start().await;
    let name = r#""><script>alert(1)</script> http://evil.test"#;
    let tenant = server.onboard(name, "basic").await;
    let email = server.site.inbox().take(&tenant.admin).await;
    assert_contains(&email.subject, name);
    assert!(email.link().starts_with(&server.url));
    assert!(!email.html.contains("<script>"));

    let mut admin = server.sign_in_to_console().await;
    let authorize = server.relying_party().await.begin(&[("tenant", &tenant.slug)]).url;
    let search = "/console/tenants?q=%22%3E%3Cscript%3E".to_owned();
    for url in [search, format!("/console{}", tenant.route("")), email.link(), authorize] {
        admin.open(&url).await.expect(200, name);
        assert_eq!(admin.texts("script").len(), 0, "{url}");
        assert_contains(
            admin.headers["content-security-policy"].to_str().unwrap(),
            "default-src 'none'",
        );
    }
}

#[tokio::test]
async fn the_tenant_list_keeps_its_filter_on_the_next_page() {
    let server = TestServer::start().await;
    for name in ["Acme 1", "Other", "Acme 2", "Acme 3"] {
        server.onboard(name, "basic").await;
    }
    let mut admin = server.sign_in_to_console().await;
    for search in ["?q=acme&limit=2", "?q=acme&status=active&limit=2"] {
        assert_eq!(admin.open(search).await.texts("td a"), ["Acme 3", "Acme 2"]);
    }
    assert_eq!(admin.follow("Next page").await.texts("td a"), ["Acme 1"]);
    admin.open("?q=nothing").await.expect(200, "Nothing matches");
}

#[tokio::test]
async fn the_plan_of_a_tier_change_says_what_the_tenant_loses() {
    let site = site().await.with_config(include_str!("downgrade.toml"));
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "rich").await;
    server.post(&acme.route("/users"), json!({"email": "bo@acme.test"})).await.expect(201);

    let mut admin = server.sign_in_to_console().await;
    admin.open(&format!("/console{}", acme.route("/manage"))).await;
    admin.press("Show the plan", &[("tier", "poor")]).await;
    for effect in ["Loses the feature reports", "from 9 to 1", "2 users stay", "Loses single"] {
        admin.expect(200, effect);
    }
}

#[tokio::test]
async fn the_overview_warns_for_a_while_about_an_unreachable_identity_provider() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.onboard("Acme", "another").await;
    let issuer = format!("http://127.0.0.1:{}", site::free_port());
    let connection = json!({"name": "corp", "type": "oidc", "issuer": issuer, "client_id": "us"});
    server.post(&acme.route("/connections"), connection).await.expect(201);

    let pending = server.relying_party().await.begin(&[("tenant", "acme"), ("connection", "corp")]);
    Browser::new().open(&pending.url).await.expect(503, "");

    let mut admin = server.sign_in_to_console().await;
    admin.open("/console").await.expect(200, "corp of Acme did not answer").follow("Test it").await;
    server.advance_clock(TimeDelta::minutes(16));
    assert!(!admin.open("/console").await.html.contains("did not answer"));
}
