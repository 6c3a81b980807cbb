//! The ways to a connection, and enforcing it.

use super::*;

#[tokio::test]
async fn a_verified_domain_leads_to_its_connection() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let by_address = async |address| {
        let (pending, mut browser) = (stage.app.begin(&[]), Browser::new());
        browser.open(&pending.url).await.press("single sign-on", &[("email", address)]).await;
        (pending, browser)
    };
    stage
        .server
        .post(&stage.acme.route("/domains"), json!({"domain": "corp.test"}))
        .await
        .expect(201);
    by_address("ann@corp.test").await.1.expect(422, "no single sign-on");

    stage.verify_domain("corp.test").await;
    let (pending, browser) = by_address("Ann@Corp.test").await;
    assert_eq!(stage.finish(pending, &browser).await.id()["tenant_slug"], "acme");
    stage.app.sign_in("ann@corp.test", &[]).await;
    let (pending, mut browser) =
        (stage.app.begin(&[("login_hint", "ann@corp.test")]), Browser::new());
    browser.open(&pending.url).await;
    stage.finish(pending, &browser).await;
    assert_eq!(provider.0.lock().unwrap().asked["login_hint"], "ann@corp.test");

    stage
        .connect(merge(provider.connection(), json!({"name": "second", "domains": ["CORP.test"]})))
        .await;
    by_address("ann@corp.test").await;
    assert_eq!(stage.last("user.federated_sign_in").await["connection"], "second");
    stage.server.add_user(&stage.acme, "local@corp.test", "tenant_user").await;
    assert_eq!(stage.app.sign_in("local@corp.test", &[]).await.id()["amr"], json!(["pwd"]));
}

#[tokio::test]
async fn a_workspace_offers_its_connections_and_the_parameter_insists_on_one() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let (pending, mut browser) = (stage.app.begin(&[]), Browser::new());
    browser.open(&pending.url).await.press("single sign-on", &[("workspace", "acme")]).await;
    stage.finish(pending, &browser).await;

    let (pending, mut browser) = (stage.app.begin(&[("tenant", "acme")]), Browser::new());
    browser
        .open(&pending.url)
        .await
        .expect(200, "Continue with corp")
        .sign_in(&stage.acme.admin)
        .await;
    let asking = [("tenant", "acme"), ("connection", "corp"), ("prompt", "none")];
    assert_eq!(
        browser.open(&stage.app.begin(&asking).url).await.query_param("error").unwrap(),
        "login_required"
    );
    let pending = stage.app.begin(&[asking[0], asking[1], ("prompt", "login")]);
    browser.open(&pending.url).await;
    assert_eq!(stage.finish(pending, &browser).await.id()["email"], "ann@corp.test");
    assert_eq!(provider.0.lock().unwrap().asked["prompt"], "login");
    for wrong in [&asking[1..2], &[asking[0], ("connection", "nothing")]] {
        assert_eq!(
            browser.open(&stage.app.begin(wrong).url).await.query_param("error").unwrap(),
            "invalid_request"
        );
    }
}

#[tokio::test]
async fn enforcing_needs_a_working_connection_and_leaves_admins_a_way_in() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let (server, app, enforced) = (&stage.server, &stage.app, json!({"sso_enforced": true}));
    server.add_user(&stage.acme, "bo@corp.test", "tenant_user").await;
    let earlier = app.sign_in("bo@corp.test", &[]).await;
    stage.set_policy(enforced.clone()).await.expect_invalid(&["sso_enforced"]);
    stage.begin_test().await.expect(200, "The connection works");
    assert_eq!(stage.set_policy(enforced).await.expect(200)["sso_enforced"], true);

    app.try_refresh(&earlier).await.expect_error(400, "invalid_grant");
    stage
        .direct_login(json!({"email": "bo@corp.test", "password": PASSWORD}))
        .await
        .expect_error(403, "sso_required");
    provider.set_claims(json!({"sub": "1", "email": "bo@corp.test"}));
    let (pending, mut bo) = (app.begin(&[]), Browser::new());
    bo.open(&pending.url).await.sign_in("bo@corp.test").await.expect(200, "Connect your account");
    bo.submit(&[("password", PASSWORD)]).await;
    assert_eq!(stage.finish(pending, &bo).await.id()["sub"], earlier.id()["sub"]);

    stage.change(json!({"admin_groups": ["it"]})).await;
    provider.set_claims(json!({"sub": "2", "groups": ["it"]}));
    stage.sign_in().await;
    let local = app.sign_in(&stage.acme.admin, &[]).await.id()["sub"].take();
    server
        .delete(&stage.acme.route(&format!("/users/{}", text(&local))))
        .await
        .expect_error(409, "last_admin");

    provider.set_claims(json!({"sub": "1", "iss": "http://broken.test"}));
    let admin = server.as_user(&stage.acme, &stage.acme.admin).await;
    admin.delete(&stage.acme.route("/connections/corp")).await.expect_error(409, "sso_enforced");
    admin.call(Method::PUT, &stage.acme.route("/auth-policy"), json!({})).await.expect(200);
    app.sign_in("bo@corp.test", &[]).await;
}
