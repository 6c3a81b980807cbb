//! Clients made by the API, and the operator's own claims.

use super::*;

const CLAIMS: &str = "[claims]
    region = { type = 'string', from = 'tenant' }
    seats = { type = 'number', from = 'tenant' }
    'https://app.test/desks' = { type = 'strings', from = 'user', key = 'desks' }";

async fn credentials(plane: &Plane, client: &Value) -> RelyingParty {
    RelyingParty::discover(&plane.url, text(&client["client_id"]), client["client_secret"].as_str())
        .await
}

#[tokio::test]
async fn a_tenants_machine_client_carries_its_claims_and_nothing_more() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let admin = plane.as_user(&acme, &acme.admin).await;
    admin
        .post(&acme.at("/clients"), json!({"name": "R", "audience": "app"}))
        .await
        .invalid(&["audience"]);
    let request = || {
        admin
            .request(Method::POST, &acme.at("/clients"))
            .header("idempotency-key", "k")
            .json(&json!({"name": "Robot"}))
    };
    let made = admin.send(request()).await.expect(201);
    assert_eq!(admin.send(request()).await.expect(201), made);
    let listed = admin.read(&acme.at("/clients")).await;
    assert_eq!(
        (each(&listed, "name"), listed["items"][0].get("client_secret")),
        (vec!["Robot"], None)
    );

    let (robot, grant) = (credentials(&plane, &made).await, ("grant_type", "client_credentials"));
    let answer = robot.post("/oauth/token", &[grant]).await.expect(200);
    let token = text(&answer["access_token"]);
    let claims = part(token, 1);
    assert_eq!((text(&claims["tenant_id"]), text(&claims["aud"])), (&*acme.id, "orders"));
    Api::with_token(&plane.url, Some(token)).get(&acme.at("")).await.expect(401);
    robot.post("/oauth/token", &[grant, ("scope", "tenantry:usage")]).await.expect(400);

    let service = RelyingParty::discover(&plane.url, "service", Some("service-secret")).await;
    let operators = service.post("/oauth/token", &[grant]).await.expect(200);
    assert_eq!(introspect(&robot, text(&operators["access_token"])).await["active"], false);
    assert_eq!(introspect(&service, token).await["active"], true);
    plane.act(&acme.at("/suspend")).await.expect(200);
    robot.post("/oauth/token", &[grant]).await.expect(400);
    assert_eq!(introspect(&service, token).await["active"], false);

    plane.act(&acme.at("/resume")).await.expect(200);
    admin.post(&acme.at("/groups"), json!({"name": "Staff"})).await.expect(201);
    admin.post(&acme.at("/domains"), json!({"domain": "acme.test"})).await.expect(201);
    plane.offboard(&acme, "completed").await;
    robot.post("/oauth/token", &[grant]).await.expect(401);
    assert_eq!(plane.count("user_groups").await + plane.count("domains").await, 0);
}

#[tokio::test]
async fn the_operator_makes_and_removes_clients() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let new = |settings| json!({"name": "Shop", "settings": settings});
    plane.post("/clients", new(json!({}))).await.invalid(&["settings.redirect_uris"]);
    let settings = json!({"redirect_uris": ["http://app.test/callback"]});
    let made = plane.post("/clients", new(settings)).await.expect(201);
    assert_eq!(plane::bootstrap(&plane.site, &plane.hooks).await.changes, [""; 0]);
    let (shop, app) = (credentials(&plane, &made).await, plane.application().await);
    let tokens = shop.sign_in(&acme.admin, &[]).await;
    plane.delete("/clients/app").await.refused(409, "client_in_config");
    plane.delete(&format!("/clients/{}", text(&made["client_id"]))).await.expect(204);
    app.userinfo(&tokens.access_token).await.expect(401);
}

#[tokio::test]
async fn custom_claims_are_typed_and_shadow_nothing() {
    let shadowing = site().await.with("[claims.roles]\ntype = 'strings'\nfrom = 'user'");
    assert_has(shadowing.run(&["serve"]).await.exits(2).stderr, "reserved");

    let plane = Plane::on(site().await.with(CLAIMS)).await;
    let (acme, app) = (plane.tenant_with_admin("Acme", "basic").await, plane.application().await);
    let bob = plane.add_user(&acme, "bob@acme.test", "tenant_user").await;
    let tokens = app.sign_in("bob@acme.test", &[]).await;
    plane
        .patch(&acme.at(""), json!({"metadata": {"region": "eu", "seats": "many"}}))
        .await
        .expect(200);
    plane.patch(&bob, json!({"attributes": {"desks": 4}})).await.invalid(&["attributes.desks"]);
    plane
        .patch(&bob, json!({"attributes": {"region": "us"}}))
        .await
        .invalid(&["attributes.region"]);
    plane.patch(&bob, json!({"attributes": {"desks": ["a"]}})).await.expect(200);
    let mut other = api::new_tenant("Other", "basic");
    other["admin"]["attributes"] = json!({"desks": ["b"]});
    let other = plane.create(other).await;
    plane.accept_invitation(&other.admin).await;
    assert_eq!(app.sign_in(&other.admin, &[]).await.id()["https://app.test/desks"], json!(["b"]));

    let tokens = app.refresh(&tokens).await;
    for claims in
        [tokens.access(), tokens.id(), app.userinfo(&tokens.access_token).await.expect(200)]
    {
        assert_eq!((&claims["region"], claims.get("seats")), (&json!("eu"), None));
        assert_eq!(claims["https://app.test/desks"], json!(["a"]));
    }
}
