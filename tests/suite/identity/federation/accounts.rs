//! Tests of which account an external identity is linked to, and what such a sign-in cannot access.

use super::*;
use crate::identity::Authenticator;

#[tokio::test]
async fn a_user_is_created_once_and_identified_by_subject_not_by_email() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let first = sso.sign_in().await.id();
    assert_eq!(first["tenant_slug"], "acme");
    assert_eq!(first["amr"], json!(["fed"]));
    assert_eq!(first["preferred_username"], "ann@corp.test");
    assert_eq!(first["email_verified"], false);
    assert_eq!(sso.last_event("user.federated_sign_in").await["user_id"], first["sub"]);

    // Another subject with the same email is another user.
    provider.set_claims(json!({"sub": "2", "email": "ann@corp.test", "email_verified": true}));
    let same_email = sso.sign_in().await.id();
    assert_ne!(same_email["sub"], first["sub"]);
    assert_ne!(same_email["preferred_username"], first["preferred_username"]);

    // The same subject with a new email is the same user.
    sso.verify_domain("corp.test").await;
    provider.set_claims(json!({"sub": "1", "email": "Ann.Lee@corp.test"}));
    let renamed = sso.sign_in().await.id();
    assert_eq!(renamed["sub"], first["sub"]);
    assert_eq!(renamed["email"], "ann.lee@corp.test");
    assert_eq!(renamed["email_verified"], true);
    let again = json!({"email": "ann.lee@corp.test"});
    sso.server.post(&sso.acme.route("/users"), again).await.expect_error(409, "user_exists");

    provider.set_claims(json!({"sub": "3", "preferred_username": "Dave"}));
    let dave = sso.sign_in().await.id();
    assert_eq!(dave["preferred_username"], "dave");
    assert!(dave.get("email").is_none());
}

#[tokio::test]
async fn a_provider_that_asserts_the_email_of_another_tenants_user_gains_nothing() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let server = &sso.server;
    let app = &sso.app;
    let other = server.tenant_with_admin("Other", "pooled").await;
    let real = app.sign_in(&other.admin, &[]).await;
    server.post(&sso.acme.route("/users"), json!({"email": other.admin})).await.expect(201);

    provider.set_claims(json!({"sub": "1", "email": other.admin, "email_verified": true}));
    let (pending, mut intruder) = sso.begin().await;
    let claims = sso.finish(pending, &intruder).await.access();
    assert_ne!(claims["sub"], real.access()["sub"]);
    assert_eq!(claims["email_verified"], false);

    intruder.open(&app.begin(&[("tenant", "other")]).url).await.expect(200, "Sign in to Other");
    intruder.open("/portal/billing?tenant=other").await.expect(200, "Sign in");
    assert!(!intruder.open("/account").await.expect(200, "Acme").text().contains("Other"));
    assert!(!intruder.html.contains("new-password"));

    assert_eq!(app.sign_in(&other.admin, &[]).await.access()["sub"], real.access()["sub"]);
    app.refresh(&real).await;
}

#[tokio::test]
async fn linking_a_shared_account_needs_its_credentials_and_covers_one_tenant() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let server = &sso.server;
    let app = &sso.app;
    let ann = &sso.acme.admin;
    let other = server.tenant_with_admin("Other", "pooled").await;
    server.add_user(&other, ann, "tenant_admin").await;
    let own = app.sign_in(ann, &[("tenant", "acme")]).await.access();
    let authenticator = Authenticator::enrol_user(server, ann).await;

    provider.set_claims(json!({"sub": "1", "email": ann, "email_verified": true, "amr": ["mfa"]}));
    let (pending, mut browser) = sso.begin().await;
    browser
        .expect(200, "Connect your account")
        .submit(&[("password", "a guess")])
        .await
        .expect(422, "not correct");

    browser.submit(&[("password", PASSWORD)]).await.expect(200, "with a code");
    assert_eq!(server.count_rows("external_identities").await, 0);
    browser.submit(&[("password", PASSWORD), ("code", &authenticator.next_code(server))]).await;
    assert_eq!(sso.finish(pending, &browser).await.access()["sub"], own["sub"]);

    // Later SSO sign-ins need no password, but open only Acme and not the rest of the account.
    let (pending, mut browser) = sso.begin().await;
    assert_eq!(sso.finish(pending, &browser).await.access()["sub"], own["sub"]);
    for request in [app.begin(&[]), app.begin(&[("prompt", "select_account")])] {
        browser.open(&request.url).await;
        assert_eq!(sso.finish(request, &browser).await.access()["tenant_slug"], "acme");
    }

    browser.open(&app.begin(&[("tenant", "other")]).url).await.expect(200, "Sign in to Other");
    for page in ["/account", "/portal/billing?tenant=other"] {
        assert_eq!(browser.open(page).await.url.path(), "/login");
    }

    // Wrong codes after an SSO sign-in are rate limited, and do not lock the shared account.
    provider.set_claims(json!({"sub": "1"}));
    let (_, mut guesser) = sso.begin().await;
    for expected in ["not correct", "not correct", "not correct", "Too many"] {
        guesser.submit(&[("code", "000000")]).await.expect(422, expected);
    }
    assert_eq!(server.count_rows("accounts WHERE wrong_codes > 0").await, 0);
    browser.open("/account/totp").await.expect(403, "Sign in with your password");
    assert!(
        !browser.open("/login").await.expect(200, "You are signed in").text().contains("Other")
    );
}

#[tokio::test]
async fn in_a_dedicated_directory_only_a_verified_email_links_automatically() {
    let (sso, provider) = SsoSetup::with_provider("own").await;
    let admin = sso.app.sign_in(&sso.acme.admin, &[]).await.access();
    provider.set_claims(json!({"sub": "1", "email": sso.acme.admin}));
    sso.open_sso().await.expect(200, "Connect your account");

    sso.verify_domain("xacme.test").await;
    provider.set_claims(json!({"sub": "2", "email": sso.acme.admin, "email_verified": false}));
    let unverified = sso.sign_in().await.access();
    assert_ne!(unverified["sub"], admin["sub"]);
    assert_eq!(unverified["email_verified"], false);
    assert_eq!(unverified["preferred_username"], "2");

    provider.set_claims(json!({"sub": "ceo@xacme.test", "email_verified": false}));
    assert_eq!(sso.sign_in().await.access()["preferred_username"], "user");

    provider.set_claims(json!({"sub": "1", "email": sso.acme.admin}));
    assert_eq!(sso.sign_in().await.access()["sub"], admin["sub"]);
}

#[tokio::test]
async fn a_full_tenant_and_a_disabled_user_are_told_why() {
    let (sso, provider) = SsoSetup::with_provider("own").await;
    let ann = sso.sign_in().await.access();
    provider.set_claims(json!({"sub": "2"}));
    sso.sign_in().await;
    provider.set_claims(json!({"sub": "3"}));
    sso.open_sso().await.expect(403, "limit of 3 users");
    assert_eq!(sso.server.count_rows("external_identities").await, 2);

    let route = sso.acme.route(&format!("/users/{}", text(&ann["sub"])));
    sso.server.patch(&route, json!({"disabled": true})).await.expect(200);
    provider.set_claims(json!({"sub": "1"}));
    sso.open_sso().await.expect(403, "the user is disabled");
    assert_eq!(sso.last_event("connection.sign_in_failed").await["reason"], "the user is disabled");
}

#[tokio::test]
async fn a_required_second_factor_comes_from_the_provider_or_from_tenantry() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    sso.set_policy(json!({"mfa": "required"})).await.expect(200);
    let (pending, mut browser) = sso.begin().await;
    let authenticator = Authenticator::enrol(&sso.server, &mut browser).await;
    assert_eq!(sso.finish(pending, &browser).await.id()["amr"], json!(["fed", "mfa"]));

    let (pending, mut browser) = sso.begin().await;
    browser
        .expect(200, "Confirm that it is you")
        .submit(&[("code", &authenticator.next_code(&sso.server))])
        .await;
    sso.finish(pending, &browser).await;

    provider.set_claims(json!({"sub": "2", "amr": ["pwd", "mfa"]}));
    sso.app.refresh(&sso.sign_in().await).await;
    sso.update_connection(json!({"trust_mfa": true})).await;
    provider.set_claims(json!({"sub": "3"}));
    sso.sign_in().await;
}
