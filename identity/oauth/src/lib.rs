//! The OAuth 2.0 and OpenID Connect endpoints, with one file for each protocol action.
//!
//! The endpoints that return JSON are served from here. Those that a person sees in a browser
//! are pages in `identity-web`, which call the operations of this crate.

pub mod authorize;
mod client_auth;
pub mod device;
mod direct_login;
mod direct_registration;
pub mod discovery;
pub mod error;
mod introspection;
pub mod logout;
mod revocation;
mod token;
mod token_exchange;
mod userinfo;

use std::sync::Arc;

use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use axum::middleware::from_fn;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Router, middleware};
use foundation::Context;
use identity_authn::Authn;
use identity_records::Records;
use identity_sessions::Sessions;

/// The lower layers that the endpoints work with.
pub struct OAuth {
    pub cx: Context,
    pub records: Arc<Records>,
    pub sessions: Arc<Sessions>,
    pub authn: Arc<Authn>,
}

/// The endpoints that take a password, and so are rate limited as the sign-in forms are.
pub fn password_endpoints() -> Router<Arc<OAuth>> {
    Router::new()
        .route("/auth/login", post(direct_login::login))
        .route("/auth/register", post(direct_registration::register))
        .layer(from_fn(allow_any_origin))
}

/// The endpoints that applications call.
pub fn endpoints() -> Router<Arc<OAuth>> {
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery::configuration).options(()))
        .route("/.well-known/oauth-authorization-server", get(discovery::configuration).options(()))
        .route("/oauth/jwks", get(discovery::jwks).options(()))
        .route("/oauth/token", post(token::issue_tokens).options(()))
        .route("/oauth/userinfo", get(userinfo::userinfo).post(userinfo::userinfo).options(()))
        .route("/oauth/introspect", post(introspection::introspect).options(()))
        .route("/oauth/revoke", post(revocation::revoke).options(()))
        .route("/oauth/device", post(device::authorize).options(()))
        .layer(from_fn(allow_any_origin))
}

/// CORS middleware that lets a script on any origin call a route. This is safe only for routes that
/// do not authenticate by cookie.
async fn allow_any_origin(request: Request, next: middleware::Next) -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, "www-authenticate"),
    ];
    match *request.method() {
        Method::OPTIONS => (headers, StatusCode::NO_CONTENT.into_response()),
        _ => (headers, next.run(request).await),
    }
}
