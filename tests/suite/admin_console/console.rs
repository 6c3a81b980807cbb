//! The console's pages, without scripts.

use super::*;

#[tokio::test]
async fn the_console_asks_for_a_sign_in_and_returns_to_the_page() {
    let plane = Plane::start().await;
    let mut admin = plane.console().await;
    let acme = plane.onboard("Acme", "basic").await;
    let mut copy = admin.clone();
    admin.press("Sign out", &[]).await.expect(200, "Sign in to the console");
    for route in ["", "/tenants", "/tenants/new", &acme.at("")] {
        copy.open(&format!("/console{route}")).await.expect(200, "Sign in to the console");
    }
    copy.sign_in(ADMIN).await.expect(200, &acme.id);

    admin.open("/console/login?next=//evil.test").await.sign_in(ADMIN).await;
    assert_eq!(admin.url.host_str(), Some("127.0.0.1"));
}

#[tokio::test]
async fn the_form_keeps_what_was_typed_and_a_double_click_creates_one_tenant() {
    let plane = Plane::start().await;
    let mut admin = plane.console().await;
    admin.expect(200, "No tenants yet").follow("New tenant").await;
    admin
        .submit(&[("name", "Acme"), ("slug", "www"), ("admin_email", "ann")])
        .await
        .expect(422, "");
    assert_eq!(admin.all(".error").len(), 2);
    assert_has(admin.text(), "Slug is reserved");

    let (mended, mut twin) = ([("slug", ""), ("admin_email", "ann@acme.test")], admin.clone());
    tokio::join!(admin.submit(&mended), twin.submit(&mended));
    assert_eq!(admin.url, twin.url);
    assert_eq!(each(&plane.read("/tenants").await, "slug"), ["acme"]);
}

#[tokio::test]
async fn a_failed_onboarding_shows_its_cause_and_can_be_rolled_back() {
    let plane = Plane::start().await;
    plane.site.write("orders/0002_broken.sql", "nonsense");
    let acme = plane.create(new_tenant("Acme", "premium")).await;
    plane.onboarding_is(&acme, "failed").await;
    let mut admin = plane.console().await;
    admin.expect(200, "Onboarding failed").follow("Acme").await.expect(200, "0002_broken.sql");
    admin.clone().press("Roll back", &[("csrf", "forged")]).await.expect(403, "form has expired");
    admin.press("Roll back", &[]).await;
    plane.onboarding_is(&acme, "rolled_back").await;
    admin.open("").await.expect(200, "Rolled back").expect(200, &format!("by {ADMIN}"));
}

#[tokio::test]
async fn users_text_stays_text() {
    let plane = Plane::start().await;
    let name = r#""><script>alert(1)</script> http://evil.test"#;
    let tenant = plane.onboard(name, "basic").await;
    let letter = plane.site.inbox().take(&tenant.admin).await;
    assert_has(&letter.subject, name);
    assert!(letter.link().starts_with(&plane.url) && !letter.html.contains("<script>"));

    let mut admin = plane.console().await;
    let authorize = plane.application().await.begin(&[("tenant", &tenant.slug)]).url;
    let search = "/console/tenants?q=%22%3E%3Cscript%3E".to_owned();
    for url in [search, format!("/console{}", tenant.at("")), letter.link(), authorize] {
        admin.open(&url).await.expect(200, name);
        assert_eq!(admin.all("script").len(), 0, "{url}");
        assert_has(
            admin.headers["content-security-policy"].to_str().unwrap(),
            "default-src 'none'",
        );
    }
}

#[tokio::test]
async fn the_list_pages_within_its_filter() {
    let plane = Plane::start().await;
    for name in ["Acme 1", "Other", "Acme 2", "Acme 3"] {
        plane.onboard(name, "basic").await;
    }
    let mut admin = plane.console().await;
    for search in ["?q=acme&limit=2", "?q=acme&status=active&limit=2"] {
        assert_eq!(admin.open(search).await.all("td a"), ["Acme 3", "Acme 2"]);
    }
    assert_eq!(admin.follow("Next page").await.all("td a"), ["Acme 1"]);
    admin.open("?q=nothing").await.expect(200, "Nothing matches");
}

#[tokio::test]
async fn a_tier_changes_plan_says_what_is_lost() {
    let richer = "[tiers.rich]\nfeatures = ['reports']\nlimits = { users = 9 }\nauth = { sso = \
                  true }\n\
                  [tiers.poor]\nlimits = { users = 1 }";
    let plane = Plane::on(site().await.with(richer)).await;
    let acme = plane.onboard("Acme", "rich").await;
    plane.post(&acme.at("/users"), json!({"email": "bo@acme.test"})).await.expect(201);
    let mut admin = plane.console().await;
    admin.open(&format!("/console{}", acme.at("/manage"))).await;
    admin.press("Show the plan", &[("tier", "poor")]).await;
    for effect in ["Loses the feature reports", "from 9 to 1", "2 users stay", "Loses single"] {
        admin.expect(200, effect);
    }
}

#[tokio::test]
async fn a_provider_that_does_not_answer_needs_attention() {
    let plane = Plane::on(site().await).await;
    let (acme, issuer) =
        (plane.onboard("Acme", "another").await, format!("http://127.0.0.1:{}", site::free_port()));
    let connection = json!({"name": "corp", "type": "oidc", "issuer": issuer, "client_id": "us"});
    plane.post(&acme.at("/connections"), connection).await.expect(201);
    let asked = plane.application().await.begin(&[("tenant", "acme"), ("connection", "corp")]);
    Visitor::new().open(&asked.url).await.expect(503, "");
    let mut admin = plane.console().await;
    admin.open("/console").await.expect(200, "corp of Acme did not answer").follow("Test it").await;
    plane.advance(TimeDelta::minutes(16));
    assert!(!admin.open("/console").await.html.contains("did not answer"));
}
