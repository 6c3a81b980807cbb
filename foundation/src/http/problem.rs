//! Errors as RFC 9457 problem documents.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Error, FieldError};

/// Why a request failed (RFC 9457).
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// Always `about:blank`; go by `code`.
    #[serde(rename = "type")]
    pub kind: String,
    pub title: String,
    pub status: u16,
    /// A stable name for the cause, such as `slug_taken`.
    pub code: String,
    /// The cause, for people.
    pub detail: String,
    /// The fields at fault. Always present with 422.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<FieldError>,
    /// Finds the request in the server's log.
    pub request_id: Option<String>,
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, request_id) = (self.status, super::request_id());
        // A flood must not become a flood of log lines too.
        if status.is_server_error() && self.code != "overloaded" {
            // A gateway's check begins without the span that has the id.
            let request_id = request_id.as_deref().filter(|_| tracing::Span::current().is_none());
            tracing::error!(error = %self, request_id, "request failed");
        }
        let problem = Problem {
            kind: "about:blank".to_owned(),
            title: status.canonical_reason().unwrap_or_default().to_owned(),
            status: status.as_u16(),
            code: self.code.to_owned(),
            detail: self.detail,
            errors: self.invalid_fields.iter().map(FieldError::from).collect(),
            request_id,
        };
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content_type, Json(&problem)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        // For `pages::show_errors`.
        response.extensions_mut().insert(problem);
        response
    }
}
