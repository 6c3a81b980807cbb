//! What ends a live token, on the node that was told and on another.

use super::*;

async fn becomes(server: &TestServer, second: &str, (host, token): (&str, &str), status: u16) {
    ask_with(&server.url, host, token).await.expect(status);
    let has_heard = async || (ask_with(second, host, token).await.status == status).then_some(());
    eventually("the second node to hear of it", has_heard).await;
}

#[tokio::test]
async fn suspension_disabling_removal_and_logout_reach_every_node() {
    let (server, acme, admin) = start().await;
    let (app, (_node, second)) = (server.relying_party().await, server.second_node().await);
    becomes(&server, &second, (ACME, &admin), 200).await;
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    becomes(&server, &second, (ACME, &admin), 401).await;
    server.post_empty(&acme.route("/resume")).await.expect(200);
    becomes(&server, &second, (ACME, &admin), 200).await;

    let user = server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    let first = token_of(&server, "bo@acme.test").await;
    server.patch(&user, json!({"disabled": true})).await.expect(200);
    server.patch(&user, json!({"disabled": false})).await.expect(200);
    becomes(&server, &second, (ACME, &first), 401).await;

    let tokens = app.sign_in("bo@acme.test", &[]).await;
    Browser::new()
        .open(&format!("{}/oauth/logout?id_token_hint={}", server.url, tokens.id_token))
        .await;
    becomes(&server, &second, (ACME, &tokens.access_token), 401).await;

    let last = token_of(&server, "bo@acme.test").await;
    server.delete(&user).await.expect(204);
    becomes(&server, &second, (ACME, &last), 401).await;

    let machine = server.machine_token(&acme).await;
    let client = relying_party::jwt_part(&machine, 1)["client_id"].take();
    server.delete(&acme.route(&format!("/clients/{}", text(&client)))).await.expect(204);
    becomes(&server, &second, ("orders.test", &machine), 401).await;

    // A node that starts later knows it all from its first request.
    let (_later, third) = server.second_node().await;
    ask_with(&third, ACME, &first).await.expect(401);
    ask_with(&third, ACME, &admin).await.expect(200);
}

#[tokio::test]
async fn a_revocation_that_commits_late_is_not_missed() {
    let (server, _, token) = start().await;
    ask_with(&server.url, ACME, &token).await.expect(200);
    let (id, now) =
        (text(&relying_party::jwt_part(&token, 1)["jti"]).to_owned(), server.hooks.clock.now());
    let sql = "INSERT INTO revocations VALUES ($1, $2, $3)";
    let (stamped, until) = (now - TimeDelta::seconds(10), now + TimeDelta::hours(1));
    server.db().write::<()>(sql, &[&id, &stamped, &until]).await.unwrap();
    eventually("the refusal", async || {
        (ask_with(&server.url, ACME, &token).await.status == 401).then_some(())
    })
    .await;
}
