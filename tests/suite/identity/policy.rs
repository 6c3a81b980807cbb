//! Tests of the authentication policy, which a tier sets and a tenant can only make stricter.

use super::*;

#[tokio::test]
async fn a_tenant_can_tighten_its_policy_but_not_loosen_it() {
    let server = start().await;
    let acme = server.onboard("Acme", "strict").await;
    let looser = json!({"mfa": "optional", "password_max_age": "91d", "password_min_length": 8});
    let fields = ["mfa", "password_max_age", "password_min_length"];
    let error = set_policy(&server, &acme, looser).await.expect(422);
    let mut named = field_values(&error["errors"], "field");
    named.sort_unstable();
    assert_eq!(named, fields);
    set_policy(&server, &acme, json!({"password_classes": 5}))
        .await
        .expect_invalid(&["password_classes"]);

    set_policy(&server, &acme, json!({"password_min_length": 20})).await.expect(200);
    let policy = server.get_ok(&acme.route("/auth-policy")).await;
    assert_eq!(policy["mfa"], "required");
    assert_eq!(policy["password_min_length"], 20);

    let mut ann = Browser::new();
    ann.open(&server.site.inbox().take(&acme.admin).await.link()).await;
    ann.submit(&[("password", "sixteen letters!")]).await.expect(422, "at least 20");
}

#[tokio::test]
async fn switching_tenant_asks_only_for_what_its_policy_adds() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    for (name, tier) in [("Lax", "basic"), ("Bank", "strict")] {
        server.add_user(&server.onboard(name, tier).await, &acme.admin, "tenant_admin").await;
    }
    let mut ann = Browser::new();
    ann.open(&app.begin(&[("tenant", "acme")]).url).await.sign_in(&acme.admin).await;
    let pending = app.begin(&[("tenant", "lax")]);
    ann.open(&pending.url).await;
    assert_eq!(app.finish(pending, &ann.url).await.id()["tenant_slug"], "lax");

    let portal = format!("{}/portal/billing?tenant=bank", server.url);
    ann.clone().open(&portal).await.expect(200, "must have a second factor");
    let pending = app.begin(&[]);
    ann.open(&pending.url).await.press("Bank", &[]).await;
    Authenticator::enrol(&server, &mut ann).await;
    let claims = app.finish(pending, &ann.url).await.access();
    assert_eq!(text(&claims["tenant_slug"]), "bank");
    assert_eq!(claims["amr"][2], "mfa");
    ann.open(&portal).await.expect(200, "Plan and payment");
}

#[tokio::test]
async fn a_tightened_policy_applies_to_existing_refresh_tokens_and_passwords() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let tokens = app.sign_in(&acme.admin, &[]).await;
    set_policy(&server, &acme, json!({"password_classes": 3})).await.expect(200);
    assert_contains(
        text(&app.try_refresh(&tokens).await.expect(400)["error_description"]),
        "policy",
    );

    let pending = app.begin(&[]);
    let mut ann = Browser::new();
    ann.open(&pending.url).await.sign_in(&acme.admin).await.expect(200, "stronger password");
    ann.submit(&[("password", "only lower case")]).await.expect(422, "Mix at least 3");
    ann.submit(&[("password", NEW_PASSWORD)]).await;
    app.refresh(&app.finish(pending, &ann.url).await).await;
}

#[tokio::test]
async fn sessions_and_passwords_expire_as_the_policy_says() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let policy = json!({"sign_in_lifetime": "1h", "password_max_age": "2d"});
    set_policy(&server, &acme, policy).await.expect(200);
    let pending = app.begin(&[]);
    let mut ann = Browser::new();
    ann.open(&pending.url).await.sign_in(&acme.admin).await;
    let tokens = app.finish(pending, &ann.url).await;
    server.advance_clock(TimeDelta::minutes(61));
    assert_eq!(app.try_refresh(&tokens).await.expect(400)["error"], "invalid_grant");
    ann.open(&app.begin(&[]).url).await.expect(200, "Sign in").sign_in(&acme.admin).await;
    assert!(ann.query_param("code").is_some());

    server.advance_clock(TimeDelta::days(2));
    ann.open(&app.begin(&[]).url).await.sign_in(&acme.admin).await.expect(200, "has expired");
    ann.submit(&[("password", PASSWORD)]).await.expect(422, "other than your current");
    assert!(ann.submit(&[("password", NEW_PASSWORD)]).await.query_param("code").is_some());
}

#[tokio::test]
async fn with_mfa_off_no_second_factor_is_offered() {
    let server = TestServer::start_on(site().await.set("tiers.basic.auth.mfa", "off")).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let mut ann = signed_in(&server, "/account", &acme.admin).await;
    assert!(!ann.expect(200, "Your account").text().contains("Authenticator"));
    ann.open("/account/totp").await.expect(403, "does not use second factors");
}
