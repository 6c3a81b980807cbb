//! Turns a decision or an error into the response that a gateway understands.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use foundation::{Error, ErrorCode};
use identity_sessions::tokens::claims::VerifiedClaims;
use identity_sessions::tokens::verify::bearer;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// Every response that allows a request has all of these, so that the gateway overwrites whatever
/// the client sent.
pub static IDENTITY_HEADERS: [HeaderName; 8] = [
    HeaderName::from_static("x-user"),
    HeaderName::from_static("x-user-id"),
    HeaderName::from_static("x-user-email"),
    HeaderName::from_static("x-groups"),
    HeaderName::from_static("x-roles"),
    HeaderName::from_static("x-tenant-id"),
    HeaderName::from_static("x-tenant-tier"),
    HeaderName::from_static("x-tenant-upstream"),
];
/// The characters that are percent-encoded in a header, apart from all that are not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b',').add(b'%');
/// Tells nginx the status that `/gateway/auth` would have had.
const ORIGINAL_STATUS: HeaderName = HeaderName::from_static("x-tenantry-status");
/// How every JWT starts: `{"` in Base64.
const JWT_PREFIX: &str = "eyJ";

/// What the gateway should do with a request, unless that is an error.
pub enum Decision {
    Allow(Allowed),
    /// Send the browser elsewhere, and perhaps set a cookie.
    Redirect {
        to: String,
        cookie: Option<String>,
    },
}

/// What the application is told about a request that may pass.
#[derive(Default)]
pub struct Allowed {
    /// `None` for an anonymous request to a public path.
    pub claims: Option<Arc<VerifiedClaims>>,
    /// The access token that stands for the browser's cookie. The application gets it as a bearer
    /// token.
    pub cookie_token: Option<Arc<str>>,
    pub tier: String,
    pub upstream: String,
}

impl Decision {
    pub fn into_response(self, request_headers: &HeaderMap) -> Response {
        match self {
            Self::Allow(allowed) => allowed.into_headers(request_headers).into_response(),
            Self::Redirect { to, cookie } => {
                let mut headers = HeaderMap::new();
                headers.insert(header::LOCATION, header_value(to));
                if let Some(cookie) = cookie {
                    headers.insert(header::SET_COOKIE, header_value(cookie));
                }
                (StatusCode::FOUND, headers).into_response()
            }
        }
    }
}

impl Allowed {
    fn into_headers(self, request_headers: &HeaderMap) -> HeaderMap {
        let authorization = self.authorization(request_headers);
        // These are in the order of `IDENTITY_HEADERS`.
        let caller = match &self.claims {
            Some(claims) => [
                encode_list([claims.preferred_username.as_ref().unwrap_or(&claims.sub)]),
                encode_list([&claims.sub]),
                encode_list(&claims.email),
                encode_list(&claims.groups),
                encode_list(&claims.roles),
                claims.tenant_id.map(|id| id.to_string()).unwrap_or_default(),
                self.tier,
            ],
            None => Default::default(),
        };
        let values = caller.into_iter().chain([self.upstream]).map(header_value);

        let mut headers = HeaderMap::with_capacity(16);
        headers.extend(IDENTITY_HEADERS.iter().cloned().zip(values));
        headers.insert(header::AUTHORIZATION, authorization);
        headers
    }

    /// The `Authorization` header that the application should see.
    fn authorization(&self, request_headers: &HeaderMap) -> HeaderValue {
        if let Some(token) = &self.cookie_token {
            return header_value(format!("Bearer {token}"));
        }
        // A JWT on an anonymous request has been rejected, perhaps as revoked. An application that
        // verifies tokens itself must not get the chance to accept it.
        let is_jwt = |token: &str| token.starts_with(JWT_PREFIX);
        if self.claims.is_none() && bearer(request_headers).is_some_and(is_jwt) {
            return HeaderValue::from_static("Refused");
        }
        request_headers.get(header::AUTHORIZATION).cloned().unwrap_or(HeaderValue::from_static(""))
    }
}

/// Returns an empty value for a text that cannot be a header. An empty text allocates nothing.
fn header_value(text: String) -> HeaderValue {
    if text.is_empty() {
        return HeaderValue::from_static("");
    }
    text.try_into().unwrap_or(HeaderValue::from_static(""))
}

/// Percent-encodes each item, and joins them with commas.
fn encode_list<'a>(items: impl IntoIterator<Item = &'a String>) -> String {
    let mut list = String::new();
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            list.push(',');
        }
        list.extend(utf8_percent_encode(item, ESCAPED));
    }
    list
}

/// The response for a request that may not pass.
pub fn error_response(error: Error) -> Response {
    // RFC 6750 section 3.
    let challenge = (error.code() == ErrorCode::InvalidToken)
        .then(|| format!(r#"Bearer error="invalid_token", error_description="{}""#, error.detail));

    let mut response = error.into_response();
    let status = response.status();
    if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(1));
    }
    if let Some(challenge) = challenge {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, header_value(challenge));
    }
    response
}

/// nginx's `auth_request` turns any status but 2xx, 401 and 403 into a 500. So a redirect becomes a
/// 401 and every other error a 403, and a header carries the original status.
pub fn for_nginx(mut response: Response) -> Response {
    let status = response.status();
    if status.is_success() {
        return response;
    }
    response.headers_mut().insert(ORIGINAL_STATUS, status.as_u16().into());
    *response.status_mut() = match status {
        StatusCode::FOUND | StatusCode::UNAUTHORIZED => StatusCode::UNAUTHORIZED,
        _ => StatusCode::FORBIDDEN,
    };
    if status == StatusCode::FOUND {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
