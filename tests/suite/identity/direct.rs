//! Tests of `/auth/login` and `/auth/register`, with which an app signs users in without a browser.

use super::*;

/// Posts to `/auth/{route}` as the client `mobile`. `extra` adds or replaces fields.
async fn post_auth(server: &TestServer, route: &str, email: &str, extra: Value) -> ApiResponse {
    let body = merge(json!({"client_id": "mobile", "email": email, "password": PASSWORD}), extra);
    ApiResponse::fetch(http().post(format!("{}/auth/{route}", server.url)).json(&body)).await
}

#[tokio::test]
async fn direct_login_enforces_the_same_policy_and_limits_as_the_sign_in_page() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let login = async |extra| post_auth(&server, "login", &acme.admin, extra).await;
    let tokens = login(json!({})).await.expect(200);
    assert_eq!(jwt_claims(text(&tokens["access_token"]))["tenant_id"], acme.id);
    login(json!({"client_id": "spa"})).await.expect_error(403, "unauthorized_client");
    login(json!({"client_id": "app"})).await.expect_error(401, "invalid_client");
    login(json!({"password": "wrong"})).await.expect_error(401, "invalid_credentials");
    login(json!({"tenant": "nonesuch"})).await.expect_error(401, "invalid_credentials");

    set_policy(&server, &acme, json!({"mfa": "required"})).await.expect(200);
    let error = login(json!({})).await.expect_error(403, "mfa_enrolment_required");
    let mut ann = Browser::new();
    ann.open(text(&error["detail"]).rsplit(' ').next().unwrap()).await.sign_in(&acme.admin).await;
    let phone = Authenticator::enrol(&server, &mut ann).await;
    login(json!({})).await.expect_error(401, "mfa_required");

    login(json!({"otp": phone.next_code(&server)})).await.expect(200);
    for (status, code) in [(401, "invalid_otp"), (401, "invalid_otp"), (403, "account_locked")] {
        login(json!({"otp": "0"})).await.expect_error(status, code);
    }
    for _ in 0..8 {
        login(json!({"password": "wrong"})).await.expect(401);
    }
    login(json!({})).await.expect_error(429, "throttled");
}

#[tokio::test]
async fn registration_must_be_enabled_and_needs_a_confirmed_email() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let register = async |email, password| {
        post_auth(&server, "register", email, json!({"tenant": "acme", "password": password})).await
    };
    register("bob@x.test", PASSWORD).await.expect_error(403, "registration_closed");

    set_policy(&server, &acme, json!({"registration": true})).await.expect(200);
    register("bob", "short").await.expect_invalid(&["email", "password"]);
    register("Bob@x.test", PASSWORD).await.expect(202);
    post_auth(&server, "login", "bob@x.test", json!({})).await.expect(401);
    assert_eq!(server.count_rows("memberships").await, 1);

    let mut bob = Browser::new();
    bob.open(&server.site.inbox().take("bob@x.test").await.link()).await;
    bob.submit(&[("password", "not the same")]).await.expect(422, "not correct");
    bob.clone().submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Acme");
    bob.submit(&[("password", PASSWORD)]).await.expect(410, "has been used");

    let tokens = post_auth(&server, "login", "bob@x.test", json!({})).await.expect(200);
    let claims = jwt_claims(text(&tokens["id_token"]));
    assert_eq!(claims["roles"], json!(["tenant_user"]));
    assert_eq!(claims["email_verified"], true);

    // Registering with the email of an existing account adds that account to the tenant, and keeps
    // its password.
    let other = server.tenant_with_admin("Other", "basic").await;
    register(&other.admin, NEW_PASSWORD).await.expect(202);
    bob.open(&server.site.inbox().take(&other.admin).await.link()).await;
    bob.submit(&[("password", NEW_PASSWORD)]).await.expect(200, "Welcome");
    post_auth(&server, "login", &other.admin, json!({})).await.expect_invalid(&["tenant"]);
    post_auth(&server, "login", &other.admin, json!({"tenant": "acme"})).await.expect(200);
}

#[tokio::test]
async fn registering_accepts_an_invitation_and_removes_no_second_factor() {
    let server = start().await;
    let bank = server.onboard("Bank", "basic").await;
    let open = server.onboard("Open", "basic").await;
    let bob = json!({"email": "bob@x.test", "temporary_password": NEW_PASSWORD});
    server.post(&bank.route("/users"), bob).await.expect(201);
    let mut bob = Browser::new();
    bob.open(&format!("{}/account", server.url)).await;
    bob.submit(&[("email", "bob@x.test"), ("password", NEW_PASSWORD)]).await;
    Authenticator::enrol(
        &server,
        bob.submit(&[("password", PASSWORD)]).await.follow("Set up").await,
    )
    .await;

    set_policy(&server, &open, json!({"registration": true})).await.expect(200);
    server.post(&open.route("/users"), json!({"email": "bob@x.test"})).await.expect(201);
    server.site.inbox().take("bob@x.test").await;
    post_auth(&server, "register", "bob@x.test", json!({"tenant": "open"})).await.expect(202);
    let mut reader = Browser::new();
    reader.open(&server.site.inbox().take("bob@x.test").await.link()).await;
    reader.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Open");
    for tenant in ["bank", "open"] {
        post_auth(&server, "login", "bob@x.test", json!({"tenant": tenant}))
            .await
            .expect_error(401, "mfa_required");
    }
}

#[tokio::test]
async fn another_tenant_cannot_block_a_users_login_by_adding_their_email() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "premium").await;
    let same_email = json!({"email": acme.admin, "temporary_password": NEW_PASSWORD});
    server
        .post(&server.onboard("Rival", "premium").await.route("/users"), same_email)
        .await
        .expect(201);
    post_auth(&server, "login", &acme.admin, json!({})).await.expect(200);
}
