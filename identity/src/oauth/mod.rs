//! The OAuth 2.0 and OpenID Connect endpoints, one file per protocol action.

mod authorize;
mod client_auth;
mod discovery;
mod error;
mod grants;
mod journey;
mod request;
mod token;
mod userinfo;

use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};

pub use grants::{Grant, revoke_grants_of};
pub use journey::{Journey, JourneyFields, expired};

use crate::Identity;

pub fn pages() -> Router<Identity> {
    Router::new()
        .route("/oauth/authorize", get(authorize::by_get).post(authorize::by_post))
        .route("/oauth/continue", get(journey::proceed))
}

pub fn endpoints() -> Router<Identity> {
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery::configuration))
        .route("/oauth/jwks", get(discovery::jwks))
        .route("/oauth/token", post(token::exchange))
        .route("/oauth/userinfo", get(userinfo::answer).post(userinfo::answer))
        .layer(from_fn(allow_any_origin))
}

/// These endpoints read no cookie, so a script on any origin may call them.
async fn allow_any_origin(request: Request, next: Next) -> Response {
    let response = match *request.method() {
        Method::OPTIONS => StatusCode::NO_CONTENT.into_response(),
        _ => next.run(request).await,
    };
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, "www-authenticate"),
    ];
    (headers, response).into_response()
}
