//! The extractor for a posted form. It checks the CSRF token before it returns any field.

use axum::extract::{FromRequest, FromRequestParts, Request};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Browser;
use crate::http::{Upload, parse_form, read_body};
use crate::i18n::Message;
use crate::{Error, ErrorCode, Result, secrets};

/// The fields of a form whose CSRF token was correct.
pub struct Form<T = NoFields>(pub T);

#[derive(Deserialize)]
pub struct NoFields {}

#[derive(Deserialize)]
struct CsrfField {
    #[serde(default)]
    csrf: String,
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Form<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let (csrf, request) = CsrfCheck::new(request).await?;
        csrf.check_and_parse(&read_body(request).await?).map(Self)
    }
}

impl<T: DeserializeOwned> Form<T> {
    /// Reads a multipart form. The file is held in memory, so authenticate the sender first.
    pub async fn with_file(request: Request) -> Result<(T, Upload)> {
        let (csrf, request) = CsrfCheck::new(request).await?;
        let (file, fields) = Upload::read_form(request).await?;
        Ok((csrf.check_and_parse(fields.as_bytes())?, file))
    }
}

/// What the CSRF check needs from the request's headers.
struct CsrfCheck {
    browser: Browser,
    is_cross_origin: bool,
}

impl CsrfCheck {
    async fn new(request: Request) -> Result<(Self, Request)> {
        let (mut parts, body) = request.into_parts();
        let browser = Browser::from_request_parts(&mut parts, &()).await?;
        // "same-site" means another subdomain, which may belong to a tenant.
        let site = parts.headers.get("sec-fetch-site");
        let is_cross_origin = site.is_some_and(|site| site == "cross-site" || site == "same-site");
        Ok((Self { browser, is_cross_origin }, Request::from_parts(parts, body)))
    }

    fn check_and_parse<T: DeserializeOwned>(self, fields: &[u8]) -> Result<T> {
        if self.is_cross_origin || !self.has_correct_token(fields)? {
            let detail = self.browser.locale.t(Message::ErrorCsrf);
            return Err(Error::with_code(ErrorCode::Csrf, detail));
        }
        parse_form(fields)
    }

    fn has_correct_token(&self, fields: &[u8]) -> Result<bool> {
        let CsrfField { csrf } = parse_form(fields)?;
        Ok(secrets::constant_time_eq(csrf, &self.browser.csrf))
    }
}
