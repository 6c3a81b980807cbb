//! The page on which a person confirms their registration.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use foundation::{Email, Result};
use identity_authn::registration::RegistrationLink;
use serde::Deserialize;

use crate::{Web, invitation};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    token: String,
    password: String,
}

#[derive(Template)]
#[template(path = "register.html")]
struct ConfirmPage<'a> {
    browser: &'a Browser,
    token: &'a str,
    email: &'a Email,
    error: Option<String>,
}

fn form(
    browser: &Browser,
    token: &str,
    link: &RegistrationLink,
    error: Option<String>,
) -> Result<Response> {
    let page = ConfirmPage { browser, token, email: &link.person.email, error };
    View::card(browser.locale.t(Message::RegisterTitle), &page)?
        .with_form_error(page.error.is_some())
        .show(browser)
}

/// `GET /register/confirm`: opens the link from the confirmation email.
pub async fn show(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Fields { token, .. }): Query<Fields>,
) -> Result<Response> {
    let link = web.authn.open_registration_link(&token, browser.locale)?;
    form(&browser, &token, &link, None)
}

/// `POST /register/confirm`: completes the registration. The password is required again, because
/// the person who reads the email may not be the person who registered.
pub async fn confirm(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(Fields { token, password }): Form<Fields>,
) -> Result<Response> {
    let link = web.authn.open_registration_link(&token, browser.locale)?;
    if !web.records.passwords.verify(&password, Some(&link.password_hash)).await? {
        return form(&browser, &token, &link, Some(browser.locale.t(Message::PasswordWrong)));
    }
    let tenant = web.authn.confirm_registration(&mut browser, &link, &password).await?;
    invitation::joined_page(&web, &browser, &tenant, link.person.email.as_str()).await
}
