//! Tests of token signing algorithms and of key rotation.

use base64::prelude::*;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Validation};

use super::*;

const SHARED_SECRET: &str = "a secret that services share, 32+";

async fn published_keys(server: &TestServer) -> JwkSet {
    let keys =
        ApiResponse::fetch(http().get(format!("{}/oauth/jwks", server.url))).await.expect(200);
    serde_json::from_value(keys).unwrap()
}

fn verifies(token: &str, algorithm: Algorithm, key: &DecodingKey) -> bool {
    let mut validation = Validation::new(algorithm);
    validation.validate_aud = false;
    jsonwebtoken::decode::<Value>(token, key, &validation).is_ok()
}

fn verifies_with_jwks(keys: &JwkSet, token: &str, algorithm: Algorithm) -> bool {
    let key = keys.find(text(&jwt_header(token)["kid"]));
    key.is_some_and(|key| verifies(token, algorithm, &DecodingKey::from_jwk(key).unwrap()))
}

#[tokio::test]
async fn a_client_can_choose_es256_and_the_plain_jwt_type() {
    let site = site().await.set("clients.app.signing_alg", "ES256");
    let server = TestServer::start_on(site.set("clients.app.access_token_type", "JWT")).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let tokens = app.sign_in(&acme.admin, &[]).await;
    assert!(verifies_with_jwks(
        &published_keys(&server).await,
        &tokens.access_token,
        Algorithm::ES256
    ));
    assert_eq!(jwt_header(&tokens.access_token)["typ"], "JWT");
    app.userinfo(&tokens.access_token).await.expect(200);
    app.userinfo(&tokens.id_token).await.expect(401);
}

#[tokio::test]
async fn tenantry_rejects_tokens_forged_with_a_clients_hs256_secret() {
    let site = site().await.set("clients.app.signing_alg", "HS256");
    let error = site.run(&["serve"]).await.expect_exit(2).stderr;
    assert_contains(&error, "signing_secret");
    assert_contains(&error, "never good for the API");

    let site =
        site.set("clients.app.scopes", "[]").set("clients.app.signing_secret", SHARED_SECRET);
    let server = TestServer::start_on(site).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let token = app.sign_in(&acme.admin, &[]).await.access_token;
    assert!(verifies(
        &token,
        Algorithm::HS256,
        &DecodingKey::from_secret(SHARED_SECRET.as_bytes()).unwrap()
    ));
    assert_eq!(introspect(&app, &token).await["active"], true);
    ApiClient::with_token(&server.url, Some(&token)).get(&acme.route("")).await.expect(401);
    assert_empty(&server.tables_containing(SHARED_SECRET).await);

    // A service that knows the shared secret tries to make itself a system admin.
    let mut claims = jwt_claims(&token);
    claims["aud"] = json!(["app", format!("{}/api/v1", server.url)]);
    claims["roles"] = json!(["system_admin"]);
    let header = jsonwebtoken::decode_header(&token).unwrap();
    let key = EncodingKey::from_secret(SHARED_SECRET.as_bytes()).unwrap();
    let forged = jsonwebtoken::encode(&header, &claims, &key).unwrap();
    let unsigned =
        format!("{}.{}", token.rsplit_once('.').unwrap().0, BASE64_URL_SAFE_NO_PAD.encode([0; 32]));
    for token in [forged, unsigned] {
        assert_eq!(introspect(&app, &token).await["active"], false);
        app.userinfo(&token).await.expect(401);
        ApiClient::with_token(&server.url, Some(&token)).get(&acme.route("")).await.expect(401);
    }
}

#[tokio::test]
async fn a_key_is_published_before_it_signs_and_kept_after() {
    let server = start().await;
    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let token = async || {
        let answer = service.post("/oauth/token", &[("grant_type", "client_credentials")]).await;
        text(&answer.expect(200)["access_token"]).to_owned()
    };
    let before = published_keys(&server).await;
    server.site.run(&["keys", "rotate"]).await.expect_exit(0);
    let cached = published_keys(&server).await;
    let old = token().await;
    assert!(verifies_with_jwks(&before, &old, Algorithm::RS256));

    server.advance_clock(TimeDelta::minutes(11));
    let new = token().await;
    assert!(verifies_with_jwks(&cached, &new, Algorithm::RS256));
    assert!(!verifies_with_jwks(&before, &new, Algorithm::RS256));
    assert_eq!(introspect(&service, &old).await["active"], true);

    // Old keys are removed after a while, and the next rotation happens by itself.
    for (days, keys) in [(2, 2), (89, 4), (0, 4), (2, 2)] {
        server.advance_clock(TimeDelta::days(days));
        server.app.sweep().await.unwrap();
        assert_eq!(published_keys(&server).await.keys.len(), keys, "after {days} days");
    }
}

#[tokio::test]
async fn withdrawing_a_key_invalidates_its_tokens() {
    let server = start().await;
    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let token = async || {
        let answer = service.post("/oauth/token", &[("grant_type", "client_credentials")]).await;
        text(&answer.expect(200)["access_token"]).to_owned()
    };
    let old = token().await;
    assert_eq!(introspect(&service, &old).await["active"], true);

    server.site.run(&["keys", "rotate", "--withdraw"]).await.expect_exit(0);
    wait_until("the token to be rejected", async || {
        introspect(&service, &old).await["active"] == false
    })
    .await;
    let new = token().await;
    let keys = published_keys(&server).await;
    assert_eq!(introspect(&service, &new).await["active"], true);
    assert!(verifies_with_jwks(&keys, &new, Algorithm::RS256));
    assert!(keys.find(&jsonwebtoken::decode_header(&old).unwrap().kid.unwrap()).is_none());
}
