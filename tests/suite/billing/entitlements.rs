//! Features and limits.

use futures_util::future::join_all;
use reqwest::Method;

use crate::harness::*;

async fn plane() -> Plane {
    let tier =
        "[tiers.small]\nfeatures = ['reports', 'export']\nlimits = { users = 5, projects = 3 }";
    Plane::on(Site::new().await.with(tier)).await
}

#[tokio::test]
async fn overrides_lie_on_top_of_the_tier_and_change_the_etag() {
    let plane = plane().await;
    let acme = plane.onboard("Acme", "small").await;
    let service = Api::of_client(&plane.url, "service", "service-secret", "tenantry:entitlements");
    let first = service.get(&acme.at("/entitlements")).await;
    let again = async || {
        let request = service.request(Method::GET, &acme.at("/entitlements"));
        service.send(request.header("if-none-match", &first.headers["etag"])).await
    };
    assert_eq!(
        (&first.body["features"], &first.body["limits"]),
        (&json!(["export", "reports"]), &json!({"projects": 3, "users": 5}))
    );
    again().await.expect(304);

    let overrides = json!({"features": {"export": false, "sso": true},
        "limits": {"projects": null, "users": 9}});
    plane.call(Method::PUT, &acme.at("/entitlements/overrides"), overrides).await.expect(200);
    let changed = again().await.expect(200);
    assert_eq!(
        (&changed["features"], &changed["limits"]),
        (&json!(["reports", "sso"]), &json!({"users": 9}))
    );
}

#[tokio::test]
async fn the_user_limit_holds_under_concurrent_invitations() {
    let plane = plane().await;
    let users = plane.onboard("Acme", "small").await.at("/users");
    let invite = |number: i32| plane.post(&users, json!({"email": format!("user{number}@x.test")}));
    let (won, lost): (Vec<_>, Vec<_>) =
        join_all((0..20).map(invite)).await.into_iter().partition(|r| r.status == 201);
    assert_eq!(won.len(), 4);
    lost.into_iter().for_each(|reply| drop(reply.refused(409, "user_limit")));

    let user = format!("{users}/{}", text(&won[0].body["id"]));
    plane.patch(&user, json!({"disabled": true})).await.expect(200);
    invite(99).await.expect(201);
    plane.patch(&user, json!({"disabled": false})).await.refused(409, "user_limit");
}
