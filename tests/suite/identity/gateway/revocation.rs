//! Tests that a revocation takes effect at once on the node that made it, and soon on other nodes.

use super::*;

/// Asserts the status on the first node at once, and waits for the second node to agree.
async fn assert_on_both_nodes(
    server: &TestServer,
    second: &str,
    (host, token): (&str, &str),
    status: u16,
) {
    check_token(&server.url, host, token).await.expect(status);
    let has_caught_up =
        async || (check_token(second, host, token).await.status == status).then_some(());
    eventually("the second node to hear of it", has_caught_up).await;
}

#[tokio::test]
async fn suspension_disabling_removal_and_logout_reach_every_node() {
    let (server, acme, admin) = start().await;
    let app = server.relying_party().await;
    let (_node, second) = server.second_node().await;
    assert_on_both_nodes(&server, &second, (ACME, &admin), 200).await;

    server.post_empty(&acme.route("/suspend")).await.expect(200);
    assert_on_both_nodes(&server, &second, (ACME, &admin), 401).await;
    server.post_empty(&acme.route("/resume")).await.expect(200);
    assert_on_both_nodes(&server, &second, (ACME, &admin), 200).await;

    let user = server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    let first = access_token_of(&server, "bo@acme.test").await;
    server.patch(&user, json!({"disabled": true})).await.expect(200);
    server.patch(&user, json!({"disabled": false})).await.expect(200);
    assert_on_both_nodes(&server, &second, (ACME, &first), 401).await;

    let tokens = app.sign_in("bo@acme.test", &[]).await;
    Browser::new()
        .open(&format!("{}/oauth/logout?id_token_hint={}", server.url, tokens.id_token))
        .await;
    assert_on_both_nodes(&server, &second, (ACME, &tokens.access_token), 401).await;

    let last = access_token_of(&server, "bo@acme.test").await;
    server.delete(&user).await.expect(204);
    assert_on_both_nodes(&server, &second, (ACME, &last), 401).await;

    let machine = server.machine_token(&acme).await;
    let client = relying_party::jwt_claims(&machine)["client_id"].take();
    server.delete(&acme.route(&format!("/clients/{}", text(&client)))).await.expect(204);
    assert_on_both_nodes(&server, &second, ("orders.test", &machine), 401).await;

    // A node that starts later knows of the revocations from its first request on.
    let (_later, third) = server.second_node().await;
    check_token(&third, ACME, &first).await.expect(401);
    check_token(&third, ACME, &admin).await.expect(200);
}

#[tokio::test]
async fn a_revocation_that_commits_late_is_not_missed() {
    let (server, _, token) = start().await;
    check_token(&server.url, ACME, &token).await.expect(200);
    let id = text(&relying_party::jwt_claims(&token)["jti"]).to_owned();
    let now = server.hooks.clock.now();
    let sql = "INSERT INTO revocations VALUES ($1, $2, $3)";
    let revoked_at = now - TimeDelta::seconds(10);
    let until = now + TimeDelta::hours(1);
    server.db().write::<()>(sql, &[&id, &revoked_at, &until]).await.unwrap();
    wait_until("the token to be rejected", async || {
        check_token(&server.url, ACME, &token).await.status == 401
    })
    .await;
}
