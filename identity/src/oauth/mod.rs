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
use axum::http::{StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};

pub use grants::{Grant, revoke_grants_of};
pub use journey::{Journey, JourneyFields, expired};

use crate::Identity;

pub fn pages() -> Router<Identity> {
    Router::new()
        .route("/oauth/authorize", get(authorize::by_get).post(authorize::by_post))
        .route("/oauth/continue", get(journey::proceed))
}

/// These read no cookie, so a script on any origin may call them.
pub fn endpoints() -> Router<Identity> {
    let routes = [
        ("/.well-known/openid-configuration", get(discovery::configuration)),
        ("/oauth/jwks", get(discovery::jwks)),
        ("/oauth/token", post(token::exchange)),
        ("/oauth/userinfo", get(userinfo::answer).post(userinfo::answer)),
    ];
    let with_preflight = |router: Router<Identity>,
                          (path, methods): (_, MethodRouter<Identity>)| {
        router.route(path, methods.options(async || StatusCode::NO_CONTENT))
    };
    routes.into_iter().fold(Router::new(), with_preflight).layer(map_response(allow_any_origin))
}

async fn allow_any_origin(response: Response) -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, "www-authenticate"),
    ];
    (headers, response)
}
