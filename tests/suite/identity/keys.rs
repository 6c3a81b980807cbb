//! Signing algorithms and rotation.

use base64::prelude::*;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Validation};

use super::*;

const SHARED: &str = "a secret that services share, 32+";

async fn published(server: &TestServer) -> JwkSet {
    let keys =
        ApiResponse::fetch(http().get(format!("{}/oauth/jwks", server.url))).await.expect(200);
    serde_json::from_value(keys).unwrap()
}

fn verifies(token: &str, algorithm: Algorithm, key: &DecodingKey) -> bool {
    let mut validation = Validation::new(algorithm);
    validation.validate_aud = false;
    jsonwebtoken::decode::<Value>(token, key, &validation).is_ok()
}

fn verifies_by(keys: &JwkSet, token: &str, algorithm: Algorithm) -> bool {
    let key = keys.find(text(&jwt_part(token, 0)["kid"]));
    key.is_some_and(|key| verifies(token, algorithm, &DecodingKey::from_jwk(key).unwrap()))
}

#[tokio::test]
async fn a_client_chooses_es256_and_the_plain_type() {
    let site = site().await.set("clients.app.signing_alg", "ES256");
    let server = TestServer::start_on(site.set("clients.app.access_token_type", "JWT")).await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let tokens = app.sign_in(&acme.admin, &[]).await;
    assert!(verifies_by(&published(&server).await, &tokens.access_token, Algorithm::ES256));
    assert_eq!(jwt_part(&tokens.access_token, 0)["typ"], "JWT");
    app.userinfo(&tokens.access_token).await.expect(200);
    app.userinfo(&tokens.id_token).await.expect(401);
}

#[tokio::test]
async fn whoever_holds_an_hs256_secret_cannot_make_us_vouch() {
    let site = site().await.set("clients.app.signing_alg", "HS256");
    let refusal = site.run(&["serve"]).await.expect_exit(2).stderr;
    assert_contains(&refusal, "signing_secret");
    assert_contains(&refusal, "never good for the API");
    let site = site.set("clients.app.scopes", "[]").set("clients.app.signing_secret", SHARED);
    let server = TestServer::start_on(site).await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let token = app.sign_in(&acme.admin, &[]).await.access_token;
    assert!(verifies(
        &token,
        Algorithm::HS256,
        &DecodingKey::from_secret(SHARED.as_bytes()).unwrap()
    ));
    assert_eq!(introspect(&app, &token).await["active"], true);
    ApiClient::with_token(&server.url, Some(&token)).get(&acme.route("")).await.expect(401);
    assert_eq!(server.tables_containing(SHARED).await, [""; 0]);

    let mut claims = jwt_part(&token, 1);
    claims["aud"] = json!(["app", format!("{}/api/v1", server.url)]);
    claims["roles"] = json!(["system_admin"]);
    let (header, key) = (
        jsonwebtoken::decode_header(&token).unwrap(),
        EncodingKey::from_secret(SHARED.as_bytes()).unwrap(),
    );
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
    let before = published(&server).await;
    server.site.run(&["keys", "rotate"]).await.expect_exit(0);
    let (cached, old) = (published(&server).await, token().await);
    assert!(verifies_by(&before, &old, Algorithm::RS256));

    server.advance_clock(TimeDelta::minutes(11));
    let new = token().await;
    assert!(
        verifies_by(&cached, &new, Algorithm::RS256)
            && !verifies_by(&before, &new, Algorithm::RS256)
    );
    assert_eq!(introspect(&service, &old).await["active"], true);
    for (days, keys) in [(2, 2), (89, 4), (0, 4), (2, 2)] {
        server.advance_clock(TimeDelta::days(days));
        server.app.sweep().await.unwrap();
        assert_eq!(published(&server).await.keys.len(), keys, "after {days} days");
    }
}

#[tokio::test]
async fn a_withdrawn_key_takes_its_tokens_with_it() {
    let server = start().await;
    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let token = async || {
        let answer = service.post("/oauth/token", &[("grant_type", "client_credentials")]).await;
        text(&answer.expect(200)["access_token"]).to_owned()
    };
    let old = token().await;
    assert_eq!(introspect(&service, &old).await["active"], true);

    server.site.run(&["keys", "rotate", "--withdraw"]).await.expect_exit(0);
    eventually("the refusal", async || {
        (introspect(&service, &old).await["active"] == false).then_some(())
    })
    .await;
    let (new, keys) = (token().await, published(&server).await);
    assert_eq!(introspect(&service, &new).await["active"], true);
    assert!(verifies_by(&keys, &new, Algorithm::RS256));
    assert!(keys.find(&jsonwebtoken::decode_header(&old).unwrap().kid.unwrap()).is_none());
}
