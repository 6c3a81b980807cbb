//! A posted form, which yields nothing until its CSRF token has been checked.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Browser;
use crate::http::{parse_form, read_body};
use crate::{Error, Result, secrets};

pub struct Form<T = NoFields>(pub T);

#[derive(Deserialize)]
pub struct NoFields {}

#[derive(Deserialize)]
struct Token {
    #[serde(default)]
    csrf: String,
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Form<T> {
    type Rejection = Error;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let (mut parts, body) = request.into_parts();
        let browser = Browser::from_request_parts(&mut parts, state).await?;
        let site = parts.headers.get("sec-fetch-site");
        let from_elsewhere = site.is_some_and(|site| site == "cross-site" || site == "same-site");
        let body = read_body(Request::from_parts(parts, body)).await?;
        if from_elsewhere || !secrets::same(parse_form::<Token>(&body)?.csrf, &browser.csrf) {
            let detail = browser.locale.t("error-csrf");
            return Err(Error::new(StatusCode::FORBIDDEN, "csrf", detail));
        }
        parse_form(&body).map(Self)
    }
}
