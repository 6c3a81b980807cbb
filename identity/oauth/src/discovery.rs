//! Publishes Tenantry's OpenID Provider metadata (OIDC Discovery section 3, RFC 8414) and keys.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use foundation::i18n::Locale;
use identity_records::clients::scopes;
use identity_sessions::keys::key::Jwk;
use serde::Serialize;

use crate::OAuth;
use crate::token::{DEVICE_GRANT, EXCHANGE_GRANT};

const CACHE_HEADERS: [(header::HeaderName, &str); 1] =
    [(header::CACHE_CONTROL, "public, max-age=300")];
const SUPPORTED_CLAIMS: &str = "iss sub aud exp iat auth_time amr sid nonce tenant_id tenant_slug \
    tenant_tier roles groups preferred_username email email_verified name locale";

type Values = &'static [&'static str];

#[derive(Serialize)]
struct ProviderMetadata {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    userinfo_endpoint: String,
    introspection_endpoint: String,
    revocation_endpoint: String,
    end_session_endpoint: String,
    device_authorization_endpoint: String,
    jwks_uri: String,
    scopes_supported: Vec<&'static str>,
    response_types_supported: Values,
    response_modes_supported: Values,
    grant_types_supported: Values,
    subject_types_supported: Values,
    id_token_signing_alg_values_supported: Values,
    token_endpoint_auth_methods_supported: Values,
    code_challenge_methods_supported: Values,
    claims_supported: Vec<&'static str>,
    ui_locales_supported: &'static [Locale],
    authorization_response_iss_parameter_supported: bool,
    request_uri_parameter_supported: bool,
}

/// Serves the metadata at both of its `/.well-known` routes.
pub async fn configuration(State(oauth): State<Arc<OAuth>>) -> impl IntoResponse {
    let url = &oauth.cx.public_url;
    let configuration = ProviderMetadata {
        issuer: url.as_str().to_owned(),
        authorization_endpoint: url.join("/oauth/authorize"),
        token_endpoint: url.join("/oauth/token"),
        userinfo_endpoint: url.join("/oauth/userinfo"),
        introspection_endpoint: url.join("/oauth/introspect"),
        revocation_endpoint: url.join("/oauth/revoke"),
        end_session_endpoint: url.join("/oauth/logout"),
        device_authorization_endpoint: url.join("/oauth/device"),
        jwks_uri: url.join("/oauth/jwks"),
        scopes_supported: [scopes::OPENID, &[scopes::API], scopes::SERVICE].concat(),
        response_types_supported: &["code"],
        response_modes_supported: &["query", "form_post"],
        grant_types_supported: &[
            "authorization_code",
            "refresh_token",
            "client_credentials",
            DEVICE_GRANT,
            EXCHANGE_GRANT,
        ],
        subject_types_supported: &["public"],
        id_token_signing_alg_values_supported: &["RS256"],
        token_endpoint_auth_methods_supported: &[
            "client_secret_basic",
            "client_secret_post",
            "none",
        ],
        code_challenge_methods_supported: &["S256"],
        claims_supported: SUPPORTED_CLAIMS.split(' ').collect(),
        ui_locales_supported: Locale::ALL,
        authorization_response_iss_parameter_supported: true,
        request_uri_parameter_supported: false,
    };
    (CACHE_HEADERS, Json(configuration))
}

#[derive(Serialize)]
struct KeySet {
    keys: Vec<Jwk>,
}

/// `GET /oauth/jwks`: the public signing keys. They are reloaded first, because another node may
/// have just added one.
pub async fn jwks(State(oauth): State<Arc<OAuth>>) -> impl IntoResponse {
    if let Err(error) = oauth.sessions.keys.reload(&oauth.cx).await {
        tracing::warn!(%error, "cannot look for new keys; answering with those in memory");
    }
    (CACHE_HEADERS, Json(KeySet { keys: oauth.sessions.keys.public() }))
}
