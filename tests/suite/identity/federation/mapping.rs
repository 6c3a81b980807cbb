//! Attributes, groups and roles.

use super::*;

#[tokio::test]
async fn attributes_groups_and_roles_follow_the_provider() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let mapping =
        json!({"email": "upn", "groups": "realm.roles", "attributes": {"floor": "level"}});
    let rules = json!({"mapping": mapping, "group_map": {"g1": "Sales"},
        "admin_groups": ["it"], "allowed_groups": ["g1"]});
    stage.change(rules).await;
    let ann = |roles| {
        json!({"sub": "1", "upn": "ann@corp.test", "given_name": "Ann",
        "family_name": "Lee", "realm": {"roles": roles}})
    };
    provider.set_claims(merge(ann(json!(["g1", "it", "other"])), json!({"level": "4"})));
    let claims = stage.sign_in().await.id();
    let seen = ["email", "name", "groups", "roles", "floor"].map(|name| claims[name].clone());
    assert_eq!(json!(seen), json!(["ann@corp.test", "Ann Lee", ["Sales"], ["tenant_admin"], 4]));

    let route = stage.acme.route(&format!("/users/{}", text(&claims["sub"])));
    stage.server.patch(&route, json!({"groups": ["Sales", "By hand"]})).await.expect(200);
    stage.change(json!({"group_map": null})).await;
    provider.set_claims(ann(json!(["g1"])));
    let claims = stage.sign_in().await.id();
    let seen = ["groups", "roles", "floor"].map(|name| claims[name].clone());
    assert_eq!(json!(seen), json!([["By hand", "g1"], ["tenant_user"], null]));

    provider.set_claims(ann(json!([])));
    stage.begin().await.1.expect(403, "none of the groups that may sign in");
}

#[tokio::test]
async fn a_mapping_leaves_the_tenant_its_last_admin() {
    let (stage, provider) = Stage::with_provider("own").await;
    stage.change(json!({"admin_groups": ["it"]})).await;
    provider.set_claims(json!({"sub": "1", "email": stage.acme.admin, "email_verified": true}));
    assert_eq!(stage.sign_in().await.id()["roles"], json!(["tenant_admin"]));
}

#[tokio::test]
async fn entras_pointer_to_groups_is_reported_and_not_read_as_none() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    provider.set_claims(json!({"sub": "1", "groups": ["sales"]}));
    stage.sign_in().await;
    provider.set_claims(json!({"sub": "1", "_claim_names": {"groups": "src1"}}));
    assert_eq!(stage.sign_in().await.id()["groups"], json!(["sales"]));
    assert_contains(stage.last("user.federated_sign_in").await["warnings"].to_string(), "too many");
    stage.change(json!({"admin_groups": ["it"]})).await;
    stage.begin().await.1.expect(403, "access depends on them");
}

#[tokio::test]
async fn many_long_group_names_stay_within_a_header() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let groups: Vec<_> =
        (0..150).map(|n| format!("{}-{n:03}", "Department of things ".repeat(4))).collect();
    provider.set_claims(json!({"sub": "1", "groups": groups}));
    assert!(stage.sign_in().await.access_token.len() < 6000);
    assert_contains(
        stage.last("user.federated_sign_in").await["warnings"].to_string(),
        "of 150 groups",
    );
    stage.change(json!({"group_map": {&groups[149]: "last"}})).await;
    assert_eq!(stage.sign_in().await.id()["groups"], json!(["last"]));
    let by_hand = json!({"email": "bo@corp.test", "groups": groups});
    stage.server.post(&stage.acme.route("/users"), by_hand).await.expect_invalid(&["groups"]);
}

#[tokio::test]
async fn one_address_is_one_user_across_connections_whose_groups_go_with_them() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let rules = json!({"mapping": {"username": "login"}});
    stage.change(rules.clone()).await;
    provider.set_claims(
        json!({"sub": "1", "login": "ann", "email": "ann@corp.test", "groups": ["old"]}),
    );
    let first = stage.sign_in().await.id();
    stage
        .server
        .post(&stage.acme.route("/users"), json!({"email": "ann@corp.test"}))
        .await
        .expect_error(409, "user_exists");

    stage.server.delete(&stage.acme.route("/connections/corp")).await.expect(204);
    stage.connect(merge(provider.connection(), rules)).await;
    provider.set_claims(json!({"sub": "2", "login": "ann", "email": "ann@corp.test"}));
    let second = stage.sign_in().await.id();
    assert_eq!((&second["sub"], &second["groups"]), (&first["sub"], &json!([])));
}
