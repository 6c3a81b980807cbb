//! Tests of mapping a provider's claims to a user's attributes, groups and role.

use super::*;

#[tokio::test]
async fn attributes_groups_and_roles_follow_the_provider() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let mapping =
        json!({"email": "upn", "groups": "realm.roles", "attributes": {"floor": "level"}});
    let rules = json!({"mapping": mapping, "group_map": {"g1": "Sales"},
        "admin_groups": ["it"], "allowed_groups": ["g1"]});
    sso.update_connection(rules).await;
    let ann = |roles| {
        json!({"sub": "1", "upn": "ann@corp.test", "given_name": "Ann",
        "family_name": "Lee", "realm": {"roles": roles}})
    };
    provider.set_claims(merge(ann(json!(["g1", "it", "other"])), json!({"level": "4"})));
    let claims = sso.sign_in().await.id();
    let mapped = ["email", "name", "groups", "roles", "floor"].map(|name| claims[name].clone());
    assert_eq!(json!(mapped), json!(["ann@corp.test", "Ann Lee", ["Sales"], ["tenant_admin"], 4]));

    let route = sso.acme.route(&format!("/users/{}", text(&claims["sub"])));
    sso.server.patch(&route, json!({"groups": ["Sales", "By hand"]})).await.expect(200);
    sso.update_connection(json!({"group_map": null})).await;
    provider.set_claims(ann(json!(["g1"])));
    let claims = sso.sign_in().await.id();
    let mapped = ["groups", "roles", "floor"].map(|name| claims[name].clone());
    assert_eq!(json!(mapped), json!([["By hand", "g1"], ["tenant_user"], null]));

    provider.set_claims(ann(json!([])));
    sso.open_sso().await.expect(403, "none of the groups that may sign in");
}

#[tokio::test]
async fn a_mapping_never_demotes_the_tenants_last_admin() {
    let (sso, provider) = SsoSetup::with_provider("own").await;
    sso.update_connection(json!({"admin_groups": ["it"]})).await;
    provider.set_claims(json!({"sub": "1", "email": sso.acme.admin, "email_verified": true}));
    assert_eq!(sso.sign_in().await.id()["roles"], json!(["tenant_admin"]));
}

#[tokio::test]
async fn an_entra_group_overage_claim_is_reported_and_does_not_clear_the_groups() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    provider.set_claims(json!({"sub": "1", "groups": ["sales"]}));
    sso.sign_in().await;
    provider.set_claims(json!({"sub": "1", "_claim_names": {"groups": "src1"}}));
    assert_eq!(sso.sign_in().await.id()["groups"], json!(["sales"]));
    assert_contains(
        sso.last_event("user.federated_sign_in").await["warnings"].to_string(),
        "too many",
    );
    sso.update_connection(json!({"admin_groups": ["it"]})).await;
    sso.open_sso().await.expect(403, "access depends on them");
}

#[tokio::test]
async fn a_token_with_many_long_group_names_still_fits_in_a_header() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let groups: Vec<_> =
        (0..150).map(|n| format!("{}-{n:03}", "Department of things ".repeat(4))).collect();
    provider.set_claims(json!({"sub": "1", "groups": groups}));
    assert!(sso.sign_in().await.access_token.len() < 6000);
    assert_contains(
        sso.last_event("user.federated_sign_in").await["warnings"].to_string(),
        "of 150 groups",
    );

    sso.update_connection(json!({"group_map": {&groups[149]: "last"}})).await;
    assert_eq!(sso.sign_in().await.id()["groups"], json!(["last"]));
    let by_hand = json!({"email": "bo@corp.test", "groups": groups});
    sso.server.post(&sso.acme.route("/users"), by_hand).await.expect_invalid(&["groups"]);
}

#[tokio::test]
async fn a_recreated_connection_finds_the_same_user_without_the_old_groups() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let rules = json!({"mapping": {"username": "login"}});
    sso.update_connection(rules.clone()).await;
    provider.set_claims(
        json!({"sub": "1", "login": "ann", "email": "ann@corp.test", "groups": ["old"]}),
    );
    let first = sso.sign_in().await.id();
    sso.server
        .post(&sso.acme.route("/users"), json!({"email": "ann@corp.test"}))
        .await
        .expect_error(409, "user_exists");

    sso.server.delete(&sso.acme.route("/connections/corp")).await.expect(204);
    sso.create_connection(merge(provider.connection(), rules)).await;
    provider.set_claims(json!({"sub": "2", "login": "ann", "email": "ann@corp.test"}));
    let second = sso.sign_in().await.id();
    assert_eq!(second["sub"], first["sub"]);
    assert_eq!(second["groups"], json!([]));
}
