//! Tests of the Rust SDK against a running node. `example.rs` covers its database transactions.

use axum::Router;
use axum::routing::get;
use tenantry_sdk::{AuthLayer, ControlPlane, Error, Role, RoleLayer, TenantContext, Verifier};

use crate::harness::*;

/// Starts a service that is protected by the SDK's layers, and returns its URL.
async fn start_service(verifier: Verifier) -> String {
    let whoami =
        async |caller: TenantContext| format!("{} {:?}", caller.tenant_id, caller.username);
    let routes = Router::new()
        .route("/", get(whoami))
        .route("/admin", get(whoami).layer(RoleLayer(Role::Admin)));
    serve(routes.layer(AuthLayer(verifier))).await
}

async fn call(url: &str, token: &str) -> ApiResponse {
    ApiResponse::fetch(http().get(url).bearer_auth(token)).await
}

#[tokio::test]
async fn the_layers_identify_the_tenant_and_check_roles_with_rs256_and_es256() {
    for algorithm in ["RS256", "ES256"] {
        let server =
            TestServer::start_on(Site::new().await.set("clients.app.signing_alg", algorithm)).await;
        let acme = server.tenant_with_admin("Acme", "basic").await;
        let app = server.relying_party().await;
        server.add_user(&acme, "bo@acme.test", "tenant_user").await;
        let admin = app.sign_in(&acme.admin, &[]).await;
        let bo = app.sign_in("bo@acme.test", &[]).await;
        let url = start_service(Verifier::new(&server.url, "app").unwrap()).await;
        assert_eq!(
            call(&url, &bo.access_token).await.expect(200),
            format!("{} Some(\"bo@acme.test\")", acme.id)
        );
        call(&format!("{url}/admin"), &admin.access_token).await.expect(200);
        call(&format!("{url}/admin"), &bo.access_token).await.expect(403);
        assert_eq!(
            ApiResponse::fetch(http().get(&url)).await.headers["www-authenticate"],
            "Bearer"
        );

        let (signed, _) = bo.access_token.rsplit_once('.').unwrap();
        let forged = format!("{signed}.{}", admin.access_token.rsplit('.').next().unwrap());
        for wrong in ["x", &forged, &admin.id_token, &server.machine_token(&acme).await] {
            call(&url, wrong).await.expect(401);
        }

        // A token that was issued 16 minutes ago has expired.
        server.advance_clock(TimeDelta::minutes(-16));
        call(&url, text(&app.try_refresh(&admin).await.expect(200)["access_token"]))
            .await
            .expect(401);
    }
}

#[tokio::test]
async fn a_shared_secret_verifies_tokens_offline_and_a_wrong_secret_fails() {
    let secret = "thirty-two bytes, or a few more of them";
    let site = Site::new()
        .await
        .set("clients.app.scopes", "[]")
        .set("clients.app.signing_alg", "HS256")
        .set("clients.app.signing_secret", secret);
    let server = TestServer::start_on(site).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let token = server.relying_party().await.sign_in(&acme.admin, &[]).await.access_token;
    let url = server.url.clone();
    let verifier = Verifier::new(&server.url, "app").unwrap();
    assert!(matches!(verifier.verify(&token).await, Err(Error::InvalidToken(_))));

    server
        .restart(async |site| {
            // Tenantry is stopped while this closure runs.
            let caller =
                verifier.clone().with_shared_secret(secret).unwrap().verify(&token).await.unwrap();
            assert_eq!(caller.tenant_slug, "acme");
            assert!(!format!("{caller:?}").contains(&token));
            let wrong = verifier.with_shared_secret(&secret.to_uppercase()).unwrap();
            assert!(matches!(wrong.verify(&token).await, Err(Error::InvalidToken(_))));
            let without_cached_keys = Verifier::new(&url, "app").unwrap();
            assert!(matches!(without_cached_keys.verify(&token).await, Err(Error::Unavailable(_))));
            site
        })
        .await;
}

#[tokio::test]
async fn remote_checks_and_lookups_fall_back_while_tenantry_is_stopped() {
    let server =
        TestServer::start_on(Site::new().await.set("tiers.basic.features", "['reports']")).await;
    let acme = server.onboard("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
    let token = server.machine_token(&acme).await;
    let other_token = server.machine_token(&other).await;
    let control = ControlPlane::new(&server.url, "service", "service-secret").unwrap();
    let verifier = Verifier::new(&server.url, "orders").unwrap().with_remote_check(control.clone());
    let id = verifier.verify(&token).await.unwrap().tenant_id;
    server.post_empty(&other.route("/suspend")).await.expect(200);
    assert!(matches!(verifier.verify(&other_token).await, Err(Error::InvalidToken(_))));

    assert!(control.entitlements(id).await.unwrap().features.contains("reports"));
    assert_eq!(control.resource(id, "orders").await.unwrap().placement, "pool");
    let without_scope = ControlPlane::new(&server.url, "app", "app secret+/%").unwrap();
    assert!(matches!(without_scope.resource(id, "orders").await, Err(Error::Setup(_))));

    server
        .restart(async |site| {
            // Tenantry is stopped while this closure runs, so only cached answers are available.
            for _ in 0..5 {
                verifier.verify(&token).await.unwrap();
                control.resource_anew(id, "orders").await.unwrap();
            }
            assert!(matches!(
                control.entitlements(other.id.parse().unwrap()).await,
                Err(Error::Unavailable(_))
            ));
            site
        })
        .await;
}

#[tokio::test]
async fn keys_can_come_from_another_url_and_a_handler_can_require_a_group() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let bo = server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    server.patch(&bo, json!({"groups": ["ops"]})).await.expect(200);
    let jwks =
        ApiResponse::fetch(http().get(format!("{}/oauth/jwks", server.url))).await.expect(200);
    let key_server = Router::new()
        .route("/ours", get(async || axum::Json(jwks)))
        .route("/none", get(async || axum::Json(json!({"keys": []}))));
    let key_server = serve(key_server).await;
    let start_ops_service = async |keys: &str| {
        let verifier = Verifier::new(&server.url, "app").unwrap();
        let verifier = verifier.with_jwks_url(&format!("{key_server}/{keys}")).unwrap();
        let for_ops = async |caller: TenantContext| caller.require_group("ops");
        serve(Router::new().route("/", get(for_ops)).layer(AuthLayer(verifier))).await
    };
    let admin = app.sign_in(&acme.admin, &[]).await;
    let bo = app.sign_in("bo@acme.test", &[]).await;
    let url = start_ops_service("ours").await;
    call(&url, &bo.access_token).await.expect(200);
    call(&url, &admin.access_token).await.expect(403);
    call(&start_ops_service("none").await, &bo.access_token).await.expect(401);
}
