//! A decision, in the forms that gateways understand.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use foundation::Error;
use foundation::ErrorCode;
use identity_sessions::tokens::claims::VerifiedClaims;
use identity_sessions::tokens::verify::bearer;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// All are in every pass, so that a gateway overwrites whatever the client sent.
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
const ESCAPED: &AsciiSet = &CONTROLS.add(b',').add(b'%');
/// What `/gateway/auth` would have answered.
const TRUE_STATUS: HeaderName = HeaderName::from_static("x-tenantry-status");

pub enum Decision {
    Pass(Pass),
    Redirect { to: String, cookie: Option<String> },
}

#[derive(Default)]
pub struct Pass {
    pub claims: Option<Arc<VerifiedClaims>>,
    /// The token that stands for a browser's cookie.
    pub token: Option<Arc<str>>,
    pub tier: String,
    pub upstream: String,
}

fn value(text: String) -> HeaderValue {
    let filled = Some(text).filter(|text| !text.is_empty());
    filled.and_then(|text| text.try_into().ok()).unwrap_or(HeaderValue::from_static(""))
}

fn list<'a>(items: impl IntoIterator<Item = &'a String>) -> String {
    let mut list = String::new();
    for (at, item) in items.into_iter().enumerate() {
        list.extend((at > 0).then_some(",").into_iter().chain(utf8_percent_encode(item, ESCAPED)));
    }
    list
}

impl Decision {
    pub fn respond(self, request: &HeaderMap) -> Response {
        let mut headers = HeaderMap::with_capacity(16);
        let Pass { claims, token, tier, upstream } = match self {
            Self::Pass(pass) => pass,
            Self::Redirect { to, cookie } => {
                headers.insert(header::LOCATION, value(to));
                headers.extend(cookie.map(|cookie| (header::SET_COOKIE, value(cookie))));
                return (StatusCode::FOUND, headers).into_response();
            }
        };
        // An application that reads tokens itself must not believe one that we have refused.
        let is_refused = claims.is_none() && bearer(request).is_some_and(|t| t.starts_with("eyJ"));
        let person = claims.map(|claims| {
            let VerifiedClaims { sub, preferred_username, email, groups, roles, tenant_id, .. } =
                &*claims;
            let user = preferred_username.as_ref().unwrap_or(sub);
            let tenant = tenant_id.map(|id| id.to_string()).unwrap_or_default();
            [list([user]), list([sub]), list(email), list(groups), list(roles), tenant, tier]
        });
        let values = person.unwrap_or_default().into_iter().chain([upstream]);
        headers.extend(IDENTITY_HEADERS.iter().cloned().zip(values.map(value)));
        let authorization = match token {
            Some(token) => value(format!("Bearer {token}")),
            None if is_refused => HeaderValue::from_static("Refused"),
            None => request.get(header::AUTHORIZATION).cloned().unwrap_or(value(String::new())),
        };
        headers.insert(header::AUTHORIZATION, authorization);
        headers.into_response()
    }
}

pub fn refuse(error: Error) -> Response {
    // RFC 6750 section 3.
    let challenge = (error.code() == ErrorCode::InvalidToken).then(|| {
        value(format!(r#"Bearer error="invalid_token", error_description="{}""#, error.detail))
    });
    let mut response = error.into_response();
    if matches!(response.status(), StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE)
    {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(1));
    }
    if let Some(challenge) = challenge {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}

/// nginx turns any status but 2xx, 401 and 403 into a 500.
pub fn for_nginx(mut response: Response) -> Response {
    let status = response.status();
    if !status.is_success() {
        response.headers_mut().insert(TRUE_STATUS, status.as_u16().into());
        let is_unknown = matches!(status, StatusCode::FOUND | StatusCode::UNAUTHORIZED);
        *response.status_mut() =
            if is_unknown { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
    }
    if status == StatusCode::FOUND {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
