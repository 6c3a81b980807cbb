//! Whose account a provider's word opens, and what else it does not.

use super::*;
use crate::identity::Authenticator;

#[tokio::test]
async fn a_user_is_made_once_and_known_by_subject_not_address() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let first = stage.sign_in().await.id();
    assert_eq!((&first["tenant_slug"], &first["amr"]), (&json!("acme"), &json!(["fed"])));
    assert_eq!(
        (&first["preferred_username"], &first["email_verified"]),
        (&json!("ann@corp.test"), &json!(false))
    );
    assert_eq!(stage.last("user.federated_sign_in").await["user_id"], first["sub"]);

    provider.set_claims(json!({"sub": "2", "email": "ann@corp.test", "email_verified": true}));
    let namesake = stage.sign_in().await.id();
    assert!(
        namesake["sub"] != first["sub"]
            && namesake["preferred_username"] != first["preferred_username"]
    );

    stage.verify_domain("corp.test").await;
    provider.set_claims(json!({"sub": "1", "email": "Ann.Lee@corp.test"}));
    let renamed = stage.sign_in().await.id();
    assert_eq!((&renamed["sub"], &renamed["email"]), (&first["sub"], &json!("ann.lee@corp.test")));
    assert_eq!(renamed["email_verified"], true);
    let again = json!({"email": "ann.lee@corp.test"});
    stage.server.post(&stage.acme.route("/users"), again).await.expect_error(409, "user_exists");

    provider.set_claims(json!({"sub": "3", "preferred_username": "Dave"}));
    let dave = stage.sign_in().await.id();
    assert!(dave["preferred_username"] == "dave" && dave.get("email").is_none());
}

#[tokio::test]
async fn asserting_the_address_of_another_tenants_user_gains_nothing() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let (server, app) = (&stage.server, &stage.app);
    let other = server.tenant_with_admin("Other", "pooled").await;
    let real = app.sign_in(&other.admin, &[]).await;
    server.post(&stage.acme.route("/users"), json!({"email": other.admin})).await.expect(201);

    provider.set_claims(json!({"sub": "1", "email": other.admin, "email_verified": true}));
    let (pending, mut intruder) = stage.begin().await;
    let claims = stage.finish(pending, &intruder).await.access();
    assert!(claims["sub"] != real.access()["sub"] && claims["email_verified"] == false);
    intruder.open(&app.begin(&[("tenant", "other")]).url).await.expect(200, "Sign in to Other");
    intruder.open("/portal/billing?tenant=other").await.expect(200, "Sign in");
    assert!(!intruder.open("/account").await.expect(200, "Acme").text().contains("Other"));
    assert!(!intruder.html.contains("new-password"));

    assert_eq!(app.sign_in(&other.admin, &[]).await.access()["sub"], real.access()["sub"]);
    app.refresh(&real).await;
}

#[tokio::test]
async fn a_shared_account_is_linked_by_its_own_credentials_and_for_one_tenant() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let (server, app, ann) = (&stage.server, &stage.app, &stage.acme.admin);
    let other = server.tenant_with_admin("Other", "pooled").await;
    server.add_user(&other, ann, "tenant_admin").await;
    let own = app.sign_in(ann, &[("tenant", "acme")]).await.access();
    let authenticator = Authenticator::of(server, ann).await;

    provider.set_claims(json!({"sub": "1", "email": ann, "email_verified": true, "amr": ["mfa"]}));
    let (pending, mut browser) = stage.begin().await;
    browser
        .expect(200, "Connect your account")
        .submit(&[("password", "a guess")])
        .await
        .expect(422, "not correct");
    browser.submit(&[("password", PASSWORD)]).await.expect(200, "with a code");
    assert_eq!(server.count_rows("external_identities").await, 0);
    browser.submit(&[("password", PASSWORD), ("code", &authenticator.next_code(server))]).await;
    assert_eq!(stage.finish(pending, &browser).await.access()["sub"], own["sub"]);

    let (pending, mut browser) = stage.begin().await;
    assert_eq!(stage.finish(pending, &browser).await.access()["sub"], own["sub"]);
    for asked in [app.begin(&[]), app.begin(&[("prompt", "select_account")])] {
        browser.open(&asked.url).await;
        assert_eq!(stage.finish(asked, &browser).await.access()["tenant_slug"], "acme");
    }
    browser.open(&app.begin(&[("tenant", "other")]).url).await.expect(200, "Sign in to Other");
    for page in ["/account", "/portal/billing?tenant=other"] {
        assert_eq!(browser.open(page).await.url.path(), "/login");
    }
    provider.set_claims(json!({"sub": "1"}));
    let (_, mut guesser) = stage.begin().await;
    for answer in ["not correct", "not correct", "not correct", "Too many"] {
        guesser.submit(&[("code", "000000")]).await.expect(422, answer);
    }
    assert_eq!(server.count_rows("accounts WHERE wrong_codes > 0").await, 0);
    browser.open("/account/totp").await.expect(403, "Sign in with your password");
    assert!(
        !browser.open("/login").await.expect(200, "You are signed in").text().contains("Other")
    );
}

#[tokio::test]
async fn in_its_own_directory_a_checked_address_links_and_a_disputed_one_never() {
    let (stage, provider) = Stage::with_provider("own").await;
    let admin = stage.app.sign_in(&stage.acme.admin, &[]).await.access();
    provider.set_claims(json!({"sub": "1", "email": stage.acme.admin}));
    stage.begin().await.1.expect(200, "Connect your account");

    stage.verify_domain("xacme.test").await;
    provider.set_claims(json!({"sub": "2", "email": stage.acme.admin, "email_verified": false}));
    let disputed = stage.sign_in().await.access();
    assert!(disputed["sub"] != admin["sub"] && disputed["email_verified"] == false);
    assert_eq!(disputed["preferred_username"], "2");

    provider.set_claims(json!({"sub": "ceo@xacme.test", "email_verified": false}));
    assert_eq!(stage.sign_in().await.access()["preferred_username"], "user");

    provider.set_claims(json!({"sub": "1", "email": stage.acme.admin}));
    assert_eq!(stage.sign_in().await.access()["sub"], admin["sub"]);
}

#[tokio::test]
async fn a_full_tenant_and_a_disabled_user_are_told_why() {
    let (stage, provider) = Stage::with_provider("own").await;
    let ann = stage.sign_in().await.access();
    provider.set_claims(json!({"sub": "2"}));
    stage.sign_in().await;
    provider.set_claims(json!({"sub": "3"}));
    stage.begin().await.1.expect(403, "limit of 3 users");
    assert_eq!(stage.server.count_rows("external_identities").await, 2);

    let route = stage.acme.route(&format!("/users/{}", text(&ann["sub"])));
    stage.server.patch(&route, json!({"disabled": true})).await.expect(200);
    provider.set_claims(json!({"sub": "1"}));
    stage.begin().await.1.expect(403, "the user is disabled");
    assert_eq!(stage.last("connection.sign_in_failed").await["reason"], "the user is disabled");
}

#[tokio::test]
async fn a_required_second_factor_is_the_providers_or_ours() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    stage.set_policy(json!({"mfa": "required"})).await.expect(200);
    let (pending, mut browser) = stage.begin().await;
    let authenticator = Authenticator::enrol(&stage.server, &mut browser).await;
    assert_eq!(stage.finish(pending, &browser).await.id()["amr"], json!(["fed", "mfa"]));
    let (pending, mut browser) = stage.begin().await;
    browser
        .expect(200, "Confirm that it is you")
        .submit(&[("code", &authenticator.next_code(&stage.server))])
        .await;
    stage.finish(pending, &browser).await;

    provider.set_claims(json!({"sub": "2", "amr": ["pwd", "mfa"]}));
    stage.app.refresh(&stage.sign_in().await).await;
    stage.change(json!({"trust_mfa": true})).await;
    provider.set_claims(json!({"sub": "3"}));
    stage.sign_in().await;
}
