//! Turns an error into a response with an RFC 9457 problem document.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Error, ErrorCode, FieldError, InvalidField};

/// Why a request failed (RFC 9457).
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// Always `about:blank`. Use `code` to tell errors apart.
    #[serde(rename = "type")]
    pub kind: String,
    pub title: String,
    pub status: u16,
    /// A stable name for the cause, such as `slug_taken`.
    pub code: String,
    /// An explanation for people. Its wording can change.
    pub detail: String,
    /// The invalid fields. Always present with the status 422.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<FieldError>,
    /// The id under which the server logged this request.
    pub request_id: Option<String>,
}

/// A response extension with the typed form of [`Problem::errors`], for translated error pages.
#[derive(Clone)]
pub(crate) struct InvalidFields(pub Vec<InvalidField>);

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = self.status;
        let code = self.code();
        let request_id = super::request_id();
        // Logging each request that is shed under overload would add to the load.
        if status.is_server_error() && code != ErrorCode::Overloaded {
            // The request's span has the id, but a gateway's check starts without a span.
            let request_id = request_id.as_deref().filter(|_| tracing::Span::current().is_none());
            tracing::error!(error = %self, request_id, "request failed");
        }
        let problem = Problem {
            kind: "about:blank".to_owned(),
            title: status.canonical_reason().unwrap_or_default().to_owned(),
            status: status.as_u16(),
            code: code.as_str().to_owned(),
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

        // `pages::show_errors` reads these extensions.
        response.extensions_mut().insert(problem);
        if code == ErrorCode::Invalid {
            response.extensions_mut().insert(InvalidFields(self.invalid_fields));
        }
        response
    }
}
