//! A tenant's entitlements: the features and limits of its tier, and overrides of them.

use futures_util::future::join_all;
use reqwest::Method;

use crate::harness::*;

async fn start_server() -> TestServer {
    TestServer::start_on(Site::new().await.with_config(include_str!("entitlements.toml"))).await
}

#[tokio::test]
async fn overrides_apply_on_top_of_the_tier_and_change_the_etag() {
    let server = start_server().await;
    let acme = server.onboard("Acme", "small").await;
    let service =
        ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:entitlements");
    let first = service.get(&acme.route("/entitlements")).await;
    let get_if_changed = async || {
        let request = service.request(Method::GET, &acme.route("/entitlements"));
        service.send(request.header("if-none-match", &first.headers["etag"])).await
    };
    assert_eq!(first.body["features"], json!(["export", "reports"]));
    assert_eq!(first.body["limits"], json!({"projects": 3, "users": 5}));
    get_if_changed().await.expect(304);

    let overrides = json!({"features": {"export": false, "sso": true},
        "limits": {"projects": null, "users": 9}});
    server.call(Method::PUT, &acme.route("/entitlements/overrides"), overrides).await.expect(200);
    let changed = get_if_changed().await.expect(200);
    assert_eq!(changed["features"], json!(["reports", "sso"]));
    assert_eq!(changed["limits"], json!({"users": 9}));
}

#[tokio::test]
async fn the_user_limit_holds_under_concurrent_invitations() {
    let server = start_server().await;
    let users = server.onboard("Acme", "small").await.route("/users");
    let invite =
        |number: i32| server.post(&users, json!({"email": format!("user{number}@x.test")}));

    // The admin has one of the five seats.
    let (accepted, rejected): (Vec<_>, Vec<_>) = join_all((0..20).map(invite))
        .await
        .into_iter()
        .partition(|response| response.status == 201);
    assert_eq!(accepted.len(), 4);
    for response in rejected {
        response.expect_error(409, "user_limit");
    }

    // Disabling a user frees a seat, and enabling them needs one.
    let user = format!("{users}/{}", text(&accepted[0].body["id"]));
    server.patch(&user, json!({"disabled": true})).await.expect(200);
    invite(99).await.expect(201);
    server.patch(&user, json!({"disabled": false})).await.expect_error(409, "user_limit");
}
