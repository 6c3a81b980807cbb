//! `/auth/login` and `/auth/register`.

use super::*;

async fn call(server: &TestServer, route: &str, email: &str, more: Value) -> ApiResponse {
    let mut body = json!({"client_id": "mobile", "email": email, "password": PASSWORD});
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    ApiResponse::fetch(http().post(format!("{}/auth/{route}", server.url)).json(&body)).await
}

#[tokio::test]
async fn direct_login_is_under_the_same_rules() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let login = async |more| call(&server, "login", &acme.admin, more).await;
    let tokens = login(json!({})).await.expect(200);
    assert_eq!(jwt_part(text(&tokens["access_token"]), 1)["tenant_id"], acme.id);
    login(json!({"client_id": "spa"})).await.expect_error(403, "unauthorized_client");
    login(json!({"client_id": "app"})).await.expect_error(401, "invalid_client");
    login(json!({"password": "wrong"})).await.expect_error(401, "invalid_credentials");
    login(json!({"tenant": "nonesuch"})).await.expect_error(401, "invalid_credentials");

    set_policy(&server, &acme, json!({"mfa": "required"})).await.expect(200);
    let refusal = login(json!({})).await.expect_error(403, "mfa_enrolment_required");
    let mut ann = Browser::new();
    ann.open(text(&refusal["detail"]).rsplit(' ').next().unwrap()).await.sign_in(&acme.admin).await;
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
async fn registration_needs_an_open_tenant_and_a_confirmed_address() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let register = async |email, password| {
        call(&server, "register", email, json!({"tenant": "acme", "password": password})).await
    };
    register("bob@x.test", PASSWORD).await.expect_error(403, "registration_closed");
    set_policy(&server, &acme, json!({"registration": true})).await.expect(200);
    register("bob", "short").await.expect_invalid(&["email", "password"]);
    register("Bob@x.test", PASSWORD).await.expect(202);
    call(&server, "login", "bob@x.test", json!({})).await.expect(401);
    assert_eq!(server.count_rows("memberships").await, 1);

    let mut bob = Browser::new();
    bob.open(&server.site.inbox().take("bob@x.test").await.link()).await;
    bob.submit(&[("password", "not the same")]).await.expect(422, "not correct");
    bob.clone().submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Acme");
    bob.submit(&[("password", PASSWORD)]).await.expect(410, "has been used");
    let tokens = call(&server, "login", "bob@x.test", json!({})).await.expect(200);
    let claims = jwt_part(text(&tokens["id_token"]), 1);
    assert_eq!(
        (&claims["roles"], &claims["email_verified"]),
        (&json!(["tenant_user"]), &json!(true))
    );

    // Registering with an account's address joins it, and leaves its password alone.
    let other = server.tenant_with_admin("Other", "basic").await;
    register(&other.admin, NEW_PASSWORD).await.expect(202);
    bob.open(&server.site.inbox().take(&other.admin).await.link()).await;
    bob.submit(&[("password", NEW_PASSWORD)]).await.expect(200, "Welcome");
    call(&server, "login", &other.admin, json!({})).await.expect_invalid(&["tenant"]);
    call(&server, "login", &other.admin, json!({"tenant": "acme"})).await.expect(200);
}

#[tokio::test]
async fn registering_accepts_an_invitation_and_removes_no_second_factor() {
    let server = start().await;
    let (bank, open) =
        (server.onboard("Bank", "basic").await, server.onboard("Open", "basic").await);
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
    call(&server, "register", "bob@x.test", json!({"tenant": "open"})).await.expect(202);
    let mut reader = Browser::new();
    reader.open(&server.site.inbox().take("bob@x.test").await.link()).await;
    reader.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Open");
    for tenant in ["bank", "open"] {
        call(&server, "login", "bob@x.test", json!({"tenant": tenant}))
            .await
            .expect_error(401, "mfa_required");
    }
}

#[tokio::test]
async fn another_tenant_cannot_hide_an_account_by_adding_its_address() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "premium").await;
    let twin = json!({"email": acme.admin, "temporary_password": NEW_PASSWORD});
    server.post(&server.onboard("Rival", "premium").await.route("/users"), twin).await.expect(201);
    call(&server, "login", &acme.admin, json!({})).await.expect(200);
}
