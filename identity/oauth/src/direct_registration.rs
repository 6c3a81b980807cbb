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
pub struct RegistrationRequest {
    client_id: String,
    client_secret: Option<String>,
    /// A slug or an id. The default is the tenant that has verified the email's domain.
    tenant: Option<String>,
    email: String,
    password: String,
    name: Option<String>,
    locale: Option<Locale>,
    /// Accepted and ignored, so that an application can send one form both here and to
    /// `/auth/login`.
    #[serde(default, rename = "otp")]
    _otp: serde::de::IgnoredAny,
}

#[derive(Serialize)]
pub struct RegistrationResponse {
    status: &'static str,
}

/// Sends the email that confirms a registration. The response is the same whether or not the email
/// already has an account.
pub async fn register(
    State(oauth): State<Arc<OAuth>>,
    browser: Browser,
    Body(request): Body<RegistrationRequest>,
) -> Result<(StatusCode, Json<RegistrationResponse>)> {
    first_party_client(&oauth.cx.db, &request.client_id, request.client_secret.as_deref()).await?;
    let RegistrationRequest { tenant, email, password, name, locale, .. } = request;
    let registration = NewRegistration { tenant, email, password, name };
    oauth.authn.request_registration(registration, locale.unwrap_or(browser.locale)).await?;
    Ok((StatusCode::ACCEPTED, Json(RegistrationResponse { status: "confirmation_sent" })))
}
