//! A fake OpenID provider. It shows no sign-in page, and returns the claims that the test sets.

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
pub struct ProviderState {
    issuer: String,
    claims: Value,
    /// The last authorization request.
    pub last_request: Fields,
}

#[derive(Clone, Default)]
pub struct FakeProvider(pub Arc<Mutex<ProviderState>>);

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

    /// Sets the claims of later ID tokens. They replace the defaults, such as `iss` and `aud`.
    pub fn set_claims(&self, claims: Value) {
        self.0.lock().unwrap().claims = claims;
    }

    pub fn issuer(&self) -> String {
        self.0.lock().unwrap().issuer.clone()
    }

    /// The body of the API request that connects a tenant to this provider.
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

async fn authorize(
    State(provider): State<FakeProvider>,
    Query(last_request): Query<Fields>,
) -> Redirect {
    let callback =
        format!("{}?code=c&state={}", last_request["redirect_uri"], last_request["state"]);
    provider.0.lock().unwrap().last_request = last_request;
    Redirect::to(&callback)
}

async fn token(State(provider): State<FakeProvider>, Form(form): Form<Fields>) -> Json<Value> {
    let ProviderState { issuer, claims, last_request } = &*provider.0.lock().unwrap();
    assert_eq!(base64url(sha256(&form["code_verifier"])), last_request["code_challenge"]);
    let default_claims = json!({"iss": issuer, "aud": "us", "iat": 1, "exp": 4_000_000_000_u64,
        "nonce": last_request["nonce"]});
    let parts = [json!({"alg": "HS256"}), merge(default_claims, claims.clone())];
    let signed = parts.map(|part| base64url(part.to_string())).join(".");
    let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), signed.as_bytes());
    Json(json!({"access_token": "a", "token_type": "Bearer",
            "id_token": format!("{signed}.{}", base64url(mac))}))
}
