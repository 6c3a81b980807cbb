//! Features and limits.

use futures_util::future::join_all;
use reqwest::Method;

use crate::harness::*;

async fn server() -> TestServer {
    let tier =
        "[tiers.small]\nfeatures = ['reports', 'export']\nlimits = { users = 5, projects = 3 }";
    TestServer::start_on(Site::new().await.with_config(tier)).await
}

#[tokio::test]
async fn overrides_lie_on_top_of_the_tier_and_change_the_etag() {
    let server = server().await;
    let acme = server.onboard("Acme", "small").await;
    let service =
        ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:entitlements");
    let first = service.get(&acme.route("/entitlements")).await;
    let again = async || {
        let request = service.request(Method::GET, &acme.route("/entitlements"));
        service.send(request.header("if-none-match", &first.headers["etag"])).await
    };
    assert_eq!(
        (&first.body["features"], &first.body["limits"]),
        (&json!(["export", "reports"]), &json!({"projects": 3, "users": 5}))
    );
    again().await.expect(304);

    let overrides = json!({"features": {"export": false, "sso": true},
        "limits": {"projects": null, "users": 9}});
    server.call(Method::PUT, &acme.route("/entitlements/overrides"), overrides).await.expect(200);
    let changed = again().await.expect(200);
    assert_eq!(
        (&changed["features"], &changed["limits"]),
        (&json!(["reports", "sso"]), &json!({"users": 9}))
    );
}

#[tokio::test]
async fn the_user_limit_holds_under_concurrent_invitations() {
    let server = server().await;
    let users = server.onboard("Acme", "small").await.route("/users");
    let invite =
        |number: i32| server.post(&users, json!({"email": format!("user{number}@x.test")}));
    let (won, lost): (Vec<_>, Vec<_>) =
        join_all((0..20).map(invite)).await.into_iter().partition(|r| r.status == 201);
    assert_eq!(won.len(), 4);
    lost.into_iter().for_each(|reply| drop(reply.expect_error(409, "user_limit")));

    let user = format!("{users}/{}", text(&won[0].body["id"]));
    server.patch(&user, json!({"disabled": true})).await.expect(200);
    invite(99).await.expect(201);
    server.patch(&user, json!({"disabled": false})).await.expect_error(409, "user_limit");
}
