//! The sign-in page of system admins, who share nothing with tenants' users.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Locale;
use foundation::pages::{Browser, Form, View};
use serde::Deserialize;

use super::{CONSOLE_COOKIE, Realm};
use crate::Identity;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    /// The route that asked for the sign-in.
    next: String,
    email: String,
    password: String,
}

#[derive(Template)]
#[template(path = "console_login.html")]
struct ConsoleLoginPage<'a> {
    browser: &'a Browser,
    next: &'a str,
    email: &'a str,
    failed: bool,
}

pub async fn show(browser: Browser, Query(fields): Query<Fields>) -> Result<Response> {
    form(browser, &fields.next, "", false)
}

pub async fn submit(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(Fields { next, email, password }): Form<Fields>,
) -> Result<Response> {
    let Some(account) = identity.check_password(Realm::Console, &email, &password).await? else {
        return form(browser, &next, &email, true);
    };
    identity.sign_browser_in(&mut browser, &account, Realm::Console).await?;
    Ok(browser.return_to(&next, "/console"))
}

pub async fn sign_out(
    State(identity): State<Identity>,
    mut browser: Browser,
    _: Form,
) -> Result<Response> {
    identity.sign_browser_out(&mut browser, CONSOLE_COOKIE).await?;
    Ok(browser.redirect("/console/login"))
}

fn form(mut browser: Browser, next: &str, email: &str, failed: bool) -> Result<Response> {
    browser.locale = Locale::English;
    let status = if failed { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
    let page = ConsoleLoginPage { browser: &browser, next, email, failed };
    View::card(browser.locale.t("login-console"), &page)?.status(status).show(&browser)
}
