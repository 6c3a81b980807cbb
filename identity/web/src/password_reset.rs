//! The pages on which a tenant's user resets a forgotten password with an emailed link.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use foundation::{Email, Result};
use identity_authn::credentials::NewPassword;
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_records::accounts::login_area::LoginArea;
use identity_records::passwords::rules::PasswordRules;
use serde::Deserialize;

use crate::Web;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    email: String,
    token: String,
    password: String,
}

#[derive(Template)]
#[template(path = "forgot.html")]
struct ForgotPage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
    email: &'a str,
    is_sent: bool,
    error: Option<String>,
}

#[derive(Template)]
#[template(path = "reset.html")]
struct ResetPage<'a> {
    browser: &'a Browser,
    token: &'a str,
    next: &'a str,
    email: &'a str,
    rules: PasswordRules,
    error: Option<String>,
}

/// `GET /password/forgot`: asks for the email.
pub async fn show_request_form(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = &web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    let page = ForgotPage { browser: &browser, flow, email: "", is_sent: false, error: None };
    View::card(browser.locale.t(Message::ForgotTitle), &page)?.show(&browser)
}

/// `POST /password/forgot`: requests a reset link. The page is the same whether or not the email
/// has an account.
pub async fn request_link(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(Fields { flow, email, .. }): Form<Fields>,
) -> Result<Response> {
    let flow = &web.authn.resume_flow(&mut browser, LoginArea::Users, flow).await?;
    let valid_email = email.parse::<Email>().ok();
    if let Some(valid_email) = &valid_email {
        web.authn.request_password_reset(flow, valid_email).await?;
    }
    let is_sent = valid_email.is_some();
    let error = (!is_sent).then(|| browser.locale.t(Message::EmailInvalid));
    let page = ForgotPage { browser: &browser, flow, email: &email, is_sent, error };
    View::card(browser.locale.t(Message::ForgotTitle), &page)?
        .with_form_error(!is_sent)
        .show(&browser)
}

/// `GET /password/reset`: opens the emailed link, and asks for a new password.
pub async fn show(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Fields { token, flow, .. }): Query<Fields>,
) -> Result<Response> {
    let (account, rules) = web.authn.open_reset_link(&token, browser.locale).await?;
    let next = flow.next.as_deref().unwrap_or_default();
    let email = &account.label;
    let page = ResetPage { browser: &browser, token: &token, next, email, rules, error: None };
    View::card(browser.locale.t(Message::ResetTitle), &page)?.show(&browser)
}

/// `POST /password/reset`: sets the new password. The link replaces only the password, so an
/// account with a second factor must still provide it.
pub async fn submit(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(Fields { token, password, flow, .. }): Form<Fields>,
) -> Result<Response> {
    let next = flow.next.as_deref().unwrap_or_default();
    let (account, rules) = web.authn.open_reset_link(&token, browser.locale).await?;
    if let NewPassword::Rejected(error) =
        web.authn.check_new_password(&account, &password, browser.locale).await?
    {
        let email = &account.label;
        let error = Some(error);
        let page = ResetPage { browser: &browser, token: &token, next, email, rules, error };
        let view = View::card(browser.locale.t(Message::ResetTitle), &page)?;
        return view.status(StatusCode::UNPROCESSABLE_ENTITY).show(&browser);
    }

    let session = web.authn.reset_password(&mut browser, &token, account.id, &password).await?;
    let flow = LoginFlow::to_own_page(LoginArea::Users, next);
    web.continue_flow(&browser, &flow, Some(session)).await
}
