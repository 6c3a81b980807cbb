//! What can go wrong, and the answer that a caller gets for it.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

/// As a response it is an RFC 9457 problem. The cause of a 5xx is logged, not sent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// 401.
    #[error("the request has no bearer token")]
    MissingToken,
    /// 401.
    #[error("the token is not valid: {0}")]
    InvalidToken(String),
    /// 403.
    #[error("{0}")]
    Forbidden(String),
    /// 503: Tenantry is out of reach and nothing is cached, or the tenant's rows are moving.
    #[error("unavailable: {0}")]
    Unavailable(String),
    /// 500: the service, its client or the tenant's tier is set up wrongly.
    #[error("{0}")]
    Setup(String),
    /// 500.
    #[cfg(feature = "postgres")]
    #[error(transparent)]
    Database(#[from] sqlx::Error),
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        match error.is_builder() {
            true => Self::Setup(format!("Tenantry's URL must be an absolute one: {error}")),
            false => Self::Unavailable(error.to_string()),
        }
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
        if status.is_server_error() {
            tracing::error!(error = %self, "request failed");
        }
        let problem = serde_json::json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": match status.is_server_error() {
                true => "The service's log has the cause.".to_owned(),
                false => self.to_string(),
            },
        });
        let challenge = challenge.map(|challenge| [(header::WWW_AUTHENTICATE, challenge)]);
        (status, challenge, [(header::CONTENT_TYPE, "application/problem+json")], Json(problem))
            .into_response()
    }
}
