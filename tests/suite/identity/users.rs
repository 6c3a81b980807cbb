//! Tests of managing a tenant's users.

use crate::harness::*;

#[tokio::test]
async fn an_invited_user_gets_the_tenants_claims_and_their_own_role_and_groups() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    let bob = json!({"email": "Bob@acme.test", "groups": ["sales", " sales ", "emea"]});
    let user = admin.post(&acme.route("/users"), bob.clone()).await.expect(201);
    assert_eq!(user["status"], "invited");
    admin.post(&acme.route("/users"), bob).await.expect_error(409, "user_exists");
    server.accept_invitation("bob@acme.test").await;

    let application = server.relying_party().await;
    let tokens = application.sign_in("bob@acme.test", &[]).await;
    let claims = tokens.access();
    assert_eq!(claims["sub"], user["id"]);
    assert_eq!(claims["tenant_id"], acme.id);
    assert_eq!(claims["roles"], json!(["tenant_user"]));
    assert_eq!(claims["groups"], json!(["sales", "emea"]));

    let route = acme.route(&format!("/users/{}", text(&user["id"])));
    admin.patch(&route, json!({"role": "tenant_admin", "groups": []})).await.expect(200);
    let claims = application.refresh(&tokens).await.access();
    assert_eq!(claims["roles"], json!(["tenant_admin"]));
    assert_eq!(claims["groups"], json!([]));
}

#[tokio::test]
async fn a_disabled_or_removed_user_loses_all_access() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let bob = server.add_user(&acme, "bob@acme.test", "tenant_admin").await;
    let application = server.relying_party().await;
    let tokens = application.sign_in("bob@acme.test", &[("scope", "openid tenantry")]).await;

    assert_eq!(
        server.patch(&bob, json!({"disabled": true})).await.expect(200)["status"],
        "disabled"
    );
    application.try_refresh(&tokens).await.expect_error(400, "invalid_grant");
    application.userinfo(&tokens.access_token).await.expect_error(401, "invalid_token");
    ApiClient::with_token(&server.url, Some(&tokens.access_token))
        .get(&acme.route(""))
        .await
        .expect(401);

    let mut browser = Browser::new();
    browser.open(&application.begin(&[]).url).await.sign_in("bob@acme.test").await;
    browser.expect(403, "no active workspace");

    server.delete(&bob).await.expect(204);
    assert_eq!(server.count_rows("accounts WHERE email = 'bob@acme.test'").await, 0);
}

#[tokio::test]
async fn two_admins_who_demote_each_other_at_once_leave_one() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let ann = acme.route(&format!(
        "/users/{}",
        field_values(&server.get_ok(&acme.route("/users")).await, "id")[0]
    ));
    server
        .post(&acme.route("/users"), json!({"email": "c@x.test", "role": "tenant_admin"}))
        .await
        .expect(201);
    server.delete(&ann).await.expect_error(409, "last_admin");

    let bob = server.add_user(&acme, "bob@acme.test", "tenant_admin").await;
    for _ in 0..10 {
        let demote = |route| server.patch(route, json!({"role": "tenant_user"}));
        let (first, second) = tokio::join!(demote(&ann), demote(&bob));

        // One request succeeds, and the other would remove the last admin.
        assert_eq!(first.status + second.status, 200 + 409);
        for route in [&ann, &bob] {
            server.patch(route, json!({"role": "tenant_admin"})).await.expect(200);
        }
    }
}

#[tokio::test]
async fn a_temporary_password_must_be_changed_before_any_token() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "premium").await;
    let bob = json!({"email": "bob@acme.test", "temporary_password": "temporary one"});
    assert_eq!(server.post(&acme.route("/users"), bob).await.expect(201)["status"], "active");

    let application = server.relying_party().await;
    let mut browser = Browser::new();
    let pending = application.begin(&[]);
    browser.open(&pending.url).await;
    browser.submit(&[("email", "bob@acme.test"), ("password", "temporary one")]).await;
    browser.clone().open(&pending.url).await.expect(200, "Choose your own password");
    browser.submit(&[("password", "temporary one")]).await.expect(422, "other than your current");

    let mut replay = browser.clone();
    browser.submit(&[("password", PASSWORD)]).await;
    assert_eq!(application.finish(pending, &browser.url).await.id()["email_verified"], false);
    replay.submit(&[("password", "a third password")]).await.expect(400, "has expired");
}

#[tokio::test]
async fn an_admin_cannot_set_the_password_of_an_account_that_other_tenants_may_use() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let other = server.tenant_with_admin("Other", "basic").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    for (caller, email) in [(&admin, "new@x.test"), (&admin, &other.admin), (&server, &other.admin)]
    {
        let body = json!({"email": email, "temporary_password": "temporary one"});
        caller.post(&acme.route("/users"), body).await.expect_invalid(&["temporary_password"]);
    }
    assert_eq!(field_values(&server.get_ok(&acme.route("/users")).await, "email"), [&acme.admin]);
    server.as_user(&other, &other.admin).await.get_ok(&other.route("")).await;
}
