//! An OpenID provider that asks nothing, and says whatever the test wants.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use aws_lc_rs::hmac;
use axum::extract::{Form, Query, State};
use axum::response::Redirect;
use axum::routing::{get, post};
use axum::{Json, Router};
use foundation::secrets::{base64url, sha256};

use super::*;

const SECRET: &str = "the provider's secret, of some length";

type Fields = HashMap<String, String>;

#[derive(Default)]
pub struct Books {
    issuer: String,
    claims: Value,
    /// The last authorization request.
    pub asked: Fields,
}

#[derive(Clone, Default)]
pub struct FakeProvider(pub Arc<Mutex<Books>>);

impl FakeProvider {
    /// Its issuer ends in a slash, as Auth0's does.
    pub async fn start() -> Self {
        let provider = Self::default();
        let router = Router::new()
            .route("/.well-known/openid-configuration", get(discovery))
            .route("/keys", get(async || Json(json!({"keys": []}))))
            .route("/authorize", get(authorize))
            .route("/token", post(token));
        let url = serve(router.with_state(provider.clone())).await;
        provider.0.lock().unwrap().issuer = format!("{url}/");
        provider.set_claims(json!({"sub": "1", "email": "ann@corp.test"}));
        provider
    }

    pub fn set_claims(&self, claims: Value) {
        self.0.lock().unwrap().claims = claims;
    }

    pub fn issuer(&self) -> String {
        self.0.lock().unwrap().issuer.clone()
    }

    pub fn connection(&self) -> Value {
        json!({"name": "corp", "type": "oidc", "issuer": self.issuer(), "client_id": "us",
            "client_secret": SECRET})
    }
}

async fn discovery(State(provider): State<FakeProvider>) -> Json<Value> {
    let issuer = provider.issuer();
    Json(json!({
        "issuer": issuer,
        "authorization_endpoint": format!("{issuer}authorize"),
        "token_endpoint": format!("{issuer}token"),
        "jwks_uri": format!("{issuer}keys"),
        "response_types_supported": ["code"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["HS256"],
        "token_endpoint_auth_methods_supported": ["client_secret_post"],
    }))
}

async fn authorize(State(provider): State<FakeProvider>, Query(asked): Query<Fields>) -> Redirect {
    let back = format!("{}?code=c&state={}", asked["redirect_uri"], asked["state"]);
    provider.0.lock().unwrap().asked = asked;
    Redirect::to(&back)
}

async fn token(State(provider): State<FakeProvider>, Form(form): Form<Fields>) -> Json<Value> {
    let Books { issuer, claims, asked } = &*provider.0.lock().unwrap();
    assert_eq!(base64url(sha256(&form["code_verifier"])), asked["code_challenge"]);
    let usual = json!({"iss": issuer, "aud": "us", "iat": 1, "exp": 4_000_000_000_u64,
        "nonce": asked["nonce"]});
    let parts = [json!({"alg": "HS256"}), merge(usual, claims.clone())];
    let signed = parts.map(|part| base64url(part.to_string())).join(".");
    let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), signed.as_bytes());
    Json(json!({"access_token": "a", "token_type": "Bearer",
            "id_token": format!("{signed}.{}", base64url(mac))}))
}
