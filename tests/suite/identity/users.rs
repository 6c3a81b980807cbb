//! A tenant's users.

use crate::harness::*;

#[tokio::test]
async fn a_later_user_gets_the_tenants_claims_and_their_own_role_and_groups() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let admin = plane.as_user(&acme, &acme.admin).await;
    let bob = json!({"email": "Bob@acme.test", "groups": ["sales", " sales ", "emea"]});
    let user = admin.post(&acme.at("/users"), bob.clone()).await.expect(201);
    assert_eq!(user["status"], "invited");
    admin.post(&acme.at("/users"), bob).await.refused(409, "user_exists");
    plane.accept_invitation("bob@acme.test").await;

    let application = plane.application().await;
    let tokens = application.sign_in("bob@acme.test", &[]).await;
    let claims = tokens.access();
    assert_eq!((&claims["sub"], text(&claims["tenant_id"])), (&user["id"], &*acme.id));
    assert_eq!(
        (&claims["roles"], &claims["groups"]),
        (&json!(["tenant_user"]), &json!(["sales", "emea"]))
    );

    let route = acme.at(&format!("/users/{}", text(&user["id"])));
    admin.patch(&route, json!({"role": "tenant_admin", "groups": []})).await.expect(200);
    let claims = application.refresh(&tokens).await.access();
    assert_eq!((&claims["roles"], &claims["groups"]), (&json!(["tenant_admin"]), &json!([])));
}

#[tokio::test]
async fn a_disabled_or_removed_user_gets_nothing() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let bob = plane.add_user(&acme, "bob@acme.test", "tenant_admin").await;
    let application = plane.application().await;
    let tokens = application.sign_in("bob@acme.test", &[("scope", "openid tenantry")]).await;

    assert_eq!(
        plane.patch(&bob, json!({"disabled": true})).await.expect(200)["status"],
        "disabled"
    );
    application.try_refresh(&tokens).await.refused(400, "invalid_grant");
    application.userinfo(&tokens.access_token).await.refused(401, "invalid_token");
    Api::with_token(&plane.url, Some(&tokens.access_token)).get(&acme.at("")).await.expect(401);
    let mut visitor = Visitor::new();
    visitor.open(&application.begin(&[]).url).await.sign_in("bob@acme.test").await;
    visitor.expect(403, "no active workspace");

    plane.delete(&bob).await.expect(204);
    assert_eq!(plane.count("accounts WHERE email = 'bob@acme.test'").await, 0);
}

#[tokio::test]
async fn two_admins_who_demote_each_other_at_once_leave_one() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let ann = acme.at(&format!("/users/{}", each(&plane.read(&acme.at("/users")).await, "id")[0]));
    plane
        .post(&acme.at("/users"), json!({"email": "c@x.test", "role": "tenant_admin"}))
        .await
        .expect(201);
    plane.delete(&ann).await.refused(409, "last_admin");

    let bob = plane.add_user(&acme, "bob@acme.test", "tenant_admin").await;
    for _ in 0..10 {
        let demote = |route| plane.patch(route, json!({"role": "tenant_user"}));
        let (first, second) = tokio::join!(demote(&ann), demote(&bob));
        assert_eq!(first.status + second.status, 200 + 409);
        for route in [&ann, &bob] {
            plane.patch(route, json!({"role": "tenant_admin"})).await.expect(200);
        }
    }
}

#[tokio::test]
async fn a_temporary_password_must_be_changed_before_any_token() {
    let plane = Plane::start().await;
    let acme = plane.onboard("Acme", "premium").await;
    let bob = json!({"email": "bob@acme.test", "temporary_password": "temporary one"});
    assert_eq!(plane.post(&acme.at("/users"), bob).await.expect(201)["status"], "active");

    let (application, mut visitor) = (plane.application().await, Visitor::new());
    let pending = application.begin(&[]);
    visitor.open(&pending.url).await;
    visitor.submit(&[("email", "bob@acme.test"), ("password", "temporary one")]).await;
    visitor.clone().open(&pending.url).await.expect(200, "Choose your own password");
    visitor.submit(&[("password", "temporary one")]).await.expect(422, "other than your current");
    let mut replay = visitor.clone();
    visitor.submit(&[("password", PASSWORD)]).await;
    assert_eq!(application.finish(pending, &visitor.url).await.id()["email_verified"], false);
    replay.submit(&[("password", "a third password")]).await.expect(400, "has expired");
}

#[tokio::test]
async fn no_admin_sets_the_password_of_an_account_that_others_share() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let other = plane.tenant_with_admin("Other", "basic").await;
    let admin = plane.as_user(&acme, &acme.admin).await;
    for (caller, email) in [(&admin, "new@x.test"), (&admin, &other.admin), (&plane, &other.admin)]
    {
        let body = json!({"email": email, "temporary_password": "temporary one"});
        caller.post(&acme.at("/users"), body).await.invalid(&["temporary_password"]);
    }
    assert_eq!(each(&plane.read(&acme.at("/users")).await, "email"), [&acme.admin]);
    plane.as_user(&other, &other.admin).await.read(&other.at("")).await;
}
