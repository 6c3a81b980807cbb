//! The SDK's error type, and the HTTP response for each error.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

/// An error from the SDK.
///
/// A handler can return it, and the response is then an RFC 9457 problem document. The cause of a
/// 5xx error is logged, and is not sent to the caller.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// 401: the request has no bearer token.
    #[error("the request has no bearer token")]
    MissingToken,
    /// 401: the token is malformed, expired, revoked or not meant for this service.
    #[error("the token is not valid: {0}")]
    InvalidToken(String),
    /// 403: the caller lacks a role or a group, or their token names no tenant.
    #[error("{0}")]
    Forbidden(String),
    /// 503: Tenantry cannot be reached and nothing is cached, or the tenant's rows are moving.
    #[error("unavailable: {0}")]
    Unavailable(String),
    /// 500: the service, its OAuth client or the tenant's tier is misconfigured.
    #[error("{0}")]
    Setup(String),
    /// 500: a query on the tenant's database failed.
    #[cfg(feature = "postgres")]
    #[error(transparent)]
    Database(#[from] sqlx::Error),
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        if error.is_builder() {
            return Self::Setup(format!("Tenantry's URL must be an absolute one: {error}"));
        }
        Self::Unavailable(error.to_string())
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, challenge) = match self {
            Self::MissingToken => (StatusCode::UNAUTHORIZED, Some("Bearer")),
            Self::InvalidToken(_) => {
                (StatusCode::UNAUTHORIZED, Some(r#"Bearer error="invalid_token""#))
            }
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, None),
            Self::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, None),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, None),
        };
        let detail = if status.is_server_error() {
            tracing::error!(error = %self, "request failed");
            "The service's log has the cause.".to_owned()
        } else {
            self.to_string()
        };
        let problem = serde_json::json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": detail,
        });
        let challenge = challenge.map(|challenge| [(header::WWW_AUTHENTICATE, challenge)]);
        (status, challenge, [(header::CONTENT_TYPE, "application/problem+json")], Json(problem))
            .into_response()
    }
}
