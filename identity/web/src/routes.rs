//! Maps the path of each page to its handler.

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Extension, Router};
use identity_records::accounts::login_area::LoginArea;

use crate::factors::{challenge, enrolment, passkeys};
use crate::{
    Web, account, authorize, console_login, device, invitation, login, logout, next_page,
    password_reset, registration, sso, steps, unlock,
};

/// Returns the router for all pages of this crate.
pub fn pages() -> Router<Arc<Web>> {
    Router::new()
        .route("/login", get(login::show).post(login::submit))
        .route("/open", get(login::open_application))
        .route("/console/login", get(console_login::show).post(console_login::submit))
        .route("/invitation", get(invitation::show).post(invitation::accept))
        .route("/register/confirm", get(registration::show).post(registration::confirm))
        .route(
            "/password/forgot",
            get(password_reset::show_request_form).post(password_reset::request_link),
        )
        .route("/password/reset", get(password_reset::show).post(password_reset::submit))
        .route("/unlock", get(unlock::show).post(unlock::submit))
        .route("/device", get(device::show).post(device::submit))
        .route("/oauth/authorize", get(authorize::handle_get).post(authorize::handle_post))
        .route("/oauth/continue", get(next_page::resume))
        .route("/oauth/logout", get(logout::handle_get).post(logout::handle_post))
        .route("/oauth/logout/confirm", post(logout::confirm))
        .route("/signed-out", get(logout::signed_out))
        .merge(sso::routes())
        .merge(area_pages(LoginArea::Users))
        .nest(LoginArea::Console.prefix(), area_pages(LoginArea::Console))
}

/// Returns the pages that exist twice: once for tenants' users, and once under `/console` for
/// system admins. The handlers learn which from the `LoginArea` extension.
fn area_pages(area: LoginArea) -> Router<Arc<Web>> {
    Router::new()
        .route("/login/step", get(steps::show))
        .route("/login/password", post(steps::change_password))
        .route("/login/code", post(challenge::submit))
        .route("/login/unlock", post(challenge::resend_unlock_link))
        .route("/login/passkey", post(passkeys::log_in))
        .route("/login/sso", get(sso::start))
        .route("/logout", post(login::sign_out))
        .route("/account", get(account::show))
        .route("/account/change", post(account::actions::submit))
        .route("/account/totp", get(enrolment::show).post(enrolment::confirm))
        .route("/account/passkey", post(passkeys::add))
        .layer(Extension(area))
}
