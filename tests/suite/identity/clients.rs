//! Tests of OAuth clients that are created through the API, and of custom claims.

use super::*;

const CLAIMS: &str = include_str!("claims.toml");

async fn relying_party_for(server: &TestServer, client: &Value) -> RelyingParty {
    RelyingParty::discover(
        &server.url,
        text(&client["client_id"]),
        client["client_secret"].as_str(),
    )
    .await
}

#[tokio::test]
async fn a_tenants_machine_client_gets_the_tenants_claims_and_no_other_access() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    admin
        .post(&acme.route("/clients"), json!({"name": "R", "audience": "app"}))
        .await
        .expect_invalid(&["audience"]);

    let request = || {
        admin
            .request(Method::POST, &acme.route("/clients"))
            .header("idempotency-key", "k")
            .json(&json!({"name": "Robot"}))
    };
    let created = admin.send(request()).await.expect(201);
    assert_eq!(admin.send(request()).await.expect(201), created);

    let listed = admin.get_ok(&acme.route("/clients")).await;
    assert_eq!(field_values(&listed, "name"), vec!["Robot"]);
    assert_eq!(listed["items"][0].get("client_secret"), None);

    let machine = relying_party_for(&server, &created).await;
    let grant = ("grant_type", "client_credentials");
    let tokens = machine.post("/oauth/token", &[grant]).await.expect(200);
    let token = text(&tokens["access_token"]);
    let claims = jwt_claims(token);
    assert_eq!(claims["tenant_id"], acme.id);
    assert_eq!(text(&claims["aud"]), "orders");
    ApiClient::with_token(&server.url, Some(token)).get(&acme.route("")).await.expect(401);
    machine.post("/oauth/token", &[grant, ("scope", "tenantry:usage")]).await.expect(400);

    // The tenant's client cannot introspect the operator's tokens, but the operator's service can
    // introspect the tenant's.
    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let service_tokens = service.post("/oauth/token", &[grant]).await.expect(200);
    assert_eq!(introspect(&machine, text(&service_tokens["access_token"])).await["active"], false);
    assert_eq!(introspect(&service, token).await["active"], true);

    server.post_empty(&acme.route("/suspend")).await.expect(200);
    machine.post("/oauth/token", &[grant]).await.expect(400);
    assert_eq!(introspect(&service, token).await["active"], false);

    server.post_empty(&acme.route("/resume")).await.expect(200);
    admin.post(&acme.route("/groups"), json!({"name": "Staff"})).await.expect(201);
    admin.post(&acme.route("/domains"), json!({"domain": "acme.test"})).await.expect(201);
    server.offboard(&acme, "completed").await;
    machine.post("/oauth/token", &[grant]).await.expect(401);
    assert_eq!(server.count_rows("user_groups").await + server.count_rows("domains").await, 0);
}

#[tokio::test]
async fn an_operator_creates_and_deletes_clients() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let new = |settings| json!({"name": "Shop", "settings": settings});
    server.post("/clients", new(json!({}))).await.expect_invalid(&["settings.redirect_uris"]);

    let settings = json!({"redirect_uris": ["http://app.test/callback"]});
    let created = server.post("/clients", new(settings)).await.expect(201);
    assert_empty(&server::bootstrap(&server.site, &server.hooks).await.changes);
    let shop = relying_party_for(&server, &created).await;
    let app = server.relying_party().await;
    let tokens = shop.sign_in(&acme.admin, &[]).await;
    server.delete("/clients/app").await.expect_error(409, "client_in_config");
    server.delete(&format!("/clients/{}", text(&created["client_id"]))).await.expect(204);
    app.userinfo(&tokens.access_token).await.expect(401);
}

#[tokio::test]
async fn custom_claims_are_typed_and_cannot_replace_reserved_claims() {
    let shadowing = site().await.with_config("[claims.roles]\ntype = 'strings'\nfrom = 'user'");
    assert_contains(shadowing.run(&["serve"]).await.expect_exit(2).stderr, "reserved");

    let server = TestServer::start_on(site().await.with_config(CLAIMS)).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let bob = server.add_user(&acme, "bob@acme.test", "tenant_user").await;
    let tokens = app.sign_in("bob@acme.test", &[]).await;
    server
        .patch(&acme.route(""), json!({"metadata": {"region": "eu", "seats": "many"}}))
        .await
        .expect(200);
    server
        .patch(&bob, json!({"attributes": {"desks": 4}}))
        .await
        .expect_invalid(&["attributes.desks"]);
    server
        .patch(&bob, json!({"attributes": {"region": "us"}}))
        .await
        .expect_invalid(&["attributes.region"]);

    server.patch(&bob, json!({"attributes": {"desks": ["a"]}})).await.expect(200);
    let mut other = api::new_tenant("Other", "basic");
    other["admin"]["attributes"] = json!({"desks": ["b"]});
    let other = server.start_onboarding(other).await;
    server.accept_invitation(&other.admin).await;
    assert_eq!(app.sign_in(&other.admin, &[]).await.id()["https://app.test/desks"], json!(["b"]));

    let tokens = app.refresh(&tokens).await;
    for claims in
        [tokens.access(), tokens.id(), app.userinfo(&tokens.access_token).await.expect(200)]
    {
        assert_eq!(claims["region"], "eu");
        assert_eq!(claims.get("seats"), None);
        assert_eq!(claims["https://app.test/desks"], json!(["a"]));
    }
}
