//! `POST /auth/register`: registration without pages, for the operator's own applications.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::Result;
use foundation::http::Body;
use foundation::i18n::Locale;
use foundation::pages::Browser;
use identity_authn::registration::NewRegistration;
use serde::{Deserialize, Serialize};

use crate::OAuth;
use crate::direct_login::first_party_client;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Registration {
    client_id: String,
    client_secret: Option<String>,
    /// By default the one that has verified the address's domain.
    tenant: Option<String>,
    email: String,
    password: String,
    name: Option<String>,
    locale: Option<Locale>,
    /// So that one form can serve this and `/auth/login`.
    #[serde(default, rename = "otp")]
    _otp: serde::de::IgnoredAny,
}

#[derive(Serialize)]
pub struct Accepted {
    status: &'static str,
}

pub async fn register(
    State(oauth): State<Arc<OAuth>>,
    browser: Browser,
    Body(given): Body<Registration>,
) -> Result<(StatusCode, Json<Accepted>)> {
    first_party_client(&oauth.cx.db, &given.client_id, given.client_secret.as_deref()).await?;
    let Registration { tenant, email, password, name, locale, .. } = given;
    let registration = NewRegistration { tenant, email, password, name };
    oauth.authn.request_registration(registration, locale.unwrap_or(browser.locale)).await?;
    Ok((StatusCode::ACCEPTED, Json(Accepted { status: "confirmation_sent" })))
}
