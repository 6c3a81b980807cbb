//! Errors in the form that OAuth clients expect (RFC 6749 section 5.2).

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

const MAX_DESCRIPTION_CHARS: usize = 300;

/// An error response, or the error parameters of a redirect to the client.
#[derive(Debug, Serialize)]
pub struct OAuthError {
    #[serde(skip)]
    status: StatusCode,
    /// The error code, such as `invalid_grant`.
    pub error: &'static str,
    /// An explanation for the client's developer.
    pub error_description: String,
}

impl OAuthError {
    /// Creates an error with one of the codes that the RFCs define. The code decides the HTTP
    /// status.
    pub fn new(error: &'static str, description: impl AsRef<str>) -> Self {
        let status = match error {
            "invalid_client" | "invalid_token" => StatusCode::UNAUTHORIZED,
            "insufficient_scope" => StatusCode::FORBIDDEN,
            "temporarily_unavailable" => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        };
        // The RFC allows only these characters, which also makes the text safe in a header.
        let allowed = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        let error_description =
            description.as_ref().chars().filter(allowed).take(MAX_DESCRIPTION_CHARS).collect();
        Self { status, error, error_description }
    }

    pub(crate) fn invalid_request(description: impl AsRef<str>) -> Self {
        Self::new("invalid_request", description)
    }

    pub(crate) fn invalid_grant(description: impl AsRef<str>) -> Self {
        Self::new("invalid_grant", description)
    }

    pub(crate) fn temporarily_unavailable(description: &str) -> Self {
        Self::new("temporarily_unavailable", description)
    }

    pub(crate) fn invalid_scope(description: String) -> Self {
        Self::new("invalid_scope", description)
    }
}

impl From<foundation::Error> for OAuthError {
    fn from(error: foundation::Error) -> Self {
        let code = match error.status {
            StatusCode::SERVICE_UNAVAILABLE => "temporarily_unavailable",
            status if status.is_server_error() => "server_error",
            _ => return Self::invalid_request(error.detail),
        };
        tracing::error!(%error, "request failed");
        Self { status: error.status, ..Self::new(code, error.detail) }
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let Self { error, error_description, .. } = &self;
        let challenge = match *error {
            "invalid_client" => Some(r#"Basic realm="tenantry""#.to_owned()),
            "invalid_token" | "insufficient_scope" => {
                Some(format!(r#"Bearer error="{error}", error_description="{error_description}""#))
            }
            _ => None,
        };
        let challenge = challenge.map(|challenge| [(header::WWW_AUTHENTICATE, challenge)]);
        (self.status, challenge, Json(self)).into_response()
    }
}
