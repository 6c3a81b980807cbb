//! Tests of how a user is routed to a connection, and of enforcing SSO.

use super::*;

#[tokio::test]
async fn a_verified_domain_leads_to_its_connection() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let start_sso_by_email = async |email| {
        let pending = sso.app.begin(&[]);
        let mut browser = Browser::new();
        browser.open(&pending.url).await.press("single sign-on", &[("email", email)]).await;
        (pending, browser)
    };
    sso.server.post(&sso.acme.route("/domains"), json!({"domain": "corp.test"})).await.expect(201);
    start_sso_by_email("ann@corp.test").await.1.expect(422, "no single sign-on");

    sso.verify_domain("corp.test").await;
    let (pending, browser) = start_sso_by_email("Ann@Corp.test").await;
    assert_eq!(sso.finish(pending, &browser).await.id()["tenant_slug"], "acme");
    sso.app.sign_in("ann@corp.test", &[]).await;
    let pending = sso.app.begin(&[("login_hint", "ann@corp.test")]);
    let mut browser = Browser::new();
    browser.open(&pending.url).await;
    sso.finish(pending, &browser).await;
    assert_eq!(provider.0.lock().unwrap().last_request["login_hint"], "ann@corp.test");

    sso.create_connection(merge(
        provider.connection(),
        json!({"name": "second", "domains": ["CORP.test"]}),
    ))
    .await;
    start_sso_by_email("ann@corp.test").await;
    assert_eq!(sso.last_event("user.federated_sign_in").await["connection"], "second");
    sso.server.add_user(&sso.acme, "local@corp.test", "tenant_user").await;
    assert_eq!(sso.app.sign_in("local@corp.test", &[]).await.id()["amr"], json!(["pwd"]));
}

#[tokio::test]
async fn a_workspace_offers_its_connections_and_the_connection_parameter_requires_one() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let pending = sso.app.begin(&[]);
    let mut browser = Browser::new();
    browser.open(&pending.url).await.press("single sign-on", &[("workspace", "acme")]).await;
    sso.finish(pending, &browser).await;

    let pending = sso.app.begin(&[("tenant", "acme")]);
    let mut browser = Browser::new();
    browser
        .open(&pending.url)
        .await
        .expect(200, "Continue with corp")
        .sign_in(&sso.acme.admin)
        .await;
    let parameters = [("tenant", "acme"), ("connection", "corp"), ("prompt", "none")];
    assert_eq!(
        browser.open(&sso.app.begin(&parameters).url).await.query_param("error").unwrap(),
        "login_required"
    );

    let pending = sso.app.begin(&[parameters[0], parameters[1], ("prompt", "login")]);
    browser.open(&pending.url).await;
    assert_eq!(sso.finish(pending, &browser).await.id()["email"], "ann@corp.test");
    assert_eq!(provider.0.lock().unwrap().last_request["prompt"], "login");

    for wrong in [&parameters[1..2], &[parameters[0], ("connection", "nothing")]] {
        assert_eq!(
            browser.open(&sso.app.begin(wrong).url).await.query_param("error").unwrap(),
            "invalid_request"
        );
    }
}

#[tokio::test]
async fn enforcing_needs_a_working_connection_and_leaves_admins_a_way_in() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let server = &sso.server;
    let app = &sso.app;
    let enforced = json!({"sso_enforced": true});
    server.add_user(&sso.acme, "bo@corp.test", "tenant_user").await;
    let earlier = app.sign_in("bo@corp.test", &[]).await;
    sso.set_policy(enforced.clone()).await.expect_invalid(&["sso_enforced"]);
    sso.open_test_sign_in().await.expect(200, "The connection works");
    assert_eq!(sso.set_policy(enforced).await.expect(200)["sso_enforced"], true);

    app.try_refresh(&earlier).await.expect_error(400, "invalid_grant");
    sso.direct_login(json!({"email": "bo@corp.test", "password": PASSWORD}))
        .await
        .expect_error(403, "sso_required");

    provider.set_claims(json!({"sub": "1", "email": "bo@corp.test"}));
    let pending = app.begin(&[]);
    let mut bo = Browser::new();
    bo.open(&pending.url).await.sign_in("bo@corp.test").await.expect(200, "Connect your account");
    bo.submit(&[("password", PASSWORD)]).await;
    assert_eq!(sso.finish(pending, &bo).await.id()["sub"], earlier.id()["sub"]);

    sso.update_connection(json!({"admin_groups": ["it"]})).await;
    provider.set_claims(json!({"sub": "2", "groups": ["it"]}));
    sso.sign_in().await;
    let local = app.sign_in(&sso.acme.admin, &[]).await.id()["sub"].take();
    server
        .delete(&sso.acme.route(&format!("/users/{}", text(&local))))
        .await
        .expect_error(409, "last_admin");

    // When the provider breaks, the admin with a password can still switch enforcement off.
    provider.set_claims(json!({"sub": "1", "iss": "http://broken.test"}));
    let admin = server.as_user(&sso.acme, &sso.acme.admin).await;
    admin.delete(&sso.acme.route("/connections/corp")).await.expect_error(409, "sso_enforced");
    admin.call(Method::PUT, &sso.acme.route("/auth-policy"), json!({})).await.expect(200);
    app.sign_in("bo@corp.test", &[]).await;
}
