//! The sign-in page for system admins. Their accounts and sessions are separate from those of
//! tenants' users.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::{Locale, Message};
use foundation::pages::{Browser, Form, View};
use identity_authn::credentials::{AccountScope, LoginError, PasswordCheck};
use identity_authn::factors::passkeys::PasskeyCeremony;
use identity_authn::login_flow::LoginFlow;
use identity_records::accounts::login_area::LoginArea;
use identity_records::connections::Connection;
use serde::Deserialize;

use crate::Web;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    /// The route to return to after signing in.
    next: String,
    email: String,
    password: String,
}

#[derive(Template)]
#[template(path = "console_login.html")]
struct ConsoleLoginPage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
    email: &'a str,
    error: Option<LoginError>,
    passkey: Option<PasskeyCeremony>,
    connections: Vec<Connection>,
}

/// `GET /console/login`: shows the form.
pub async fn show(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(fields): Query<Fields>,
) -> Result<Response> {
    let flow = LoginFlow::to_own_page(LoginArea::Console, &fields.next);
    form(&web, browser, &flow, "", None).await
}

/// `POST /console/login`: checks the password.
pub async fn submit(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { next, email, password }): Form<Fields>,
) -> Result<Response> {
    let flow = LoginFlow::to_own_page(LoginArea::Console, &next);
    match web.authn.check_password(&browser, AccountScope::Console, &email, &password).await? {
        PasswordCheck::Correct(account, auth) => {
            web.log_in_and_continue(browser, &flow, &account, auth).await
        }
        PasswordCheck::Rejected(error) => form(&web, browser, &flow, &email, Some(error)).await,
    }
}

/// Renders the form. The console is only in English, whatever the browser prefers.
async fn form(
    web: &Web,
    mut browser: Browser,
    flow: &LoginFlow,
    email: &str,
    error: Option<LoginError>,
) -> Result<Response> {
    browser.locale = Locale::English;
    let status = error.map_or(StatusCode::OK, LoginError::status);
    let page = ConsoleLoginPage {
        browser: &browser,
        flow,
        email,
        error,
        connections: web.authn.connections_for_flow(flow).await?,
        passkey: PasskeyCeremony::for_sign_in(&web.cx, &browser)?,
    };
    View::card(browser.locale.t(Message::LoginConsole), &page)?.status(status).show(&browser)
}
