//! The page that an invitation opens. Mail scanners follow links, so only its form spends one.

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use foundation::http::Query;
use foundation::pages::{Browser, Form, View};
use foundation::{Email, Result};
use serde::Deserialize;

use super::{Asks, Invitation};
use crate::{Identity, clients, sign_in};

pub fn routes() -> Router<Identity> {
    Router::new().route("/invitation", get(show).post(accept))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    token: String,
    password: String,
}

#[derive(Template)]
#[template(path = "invitation.html")]
struct InvitationPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    token: &'a str,
    email: &'a Email,
    asks: Asks,
    for_console: bool,
    min_chars: usize,
    error: Option<String>,
}

#[derive(Template)]
#[template(path = "joined.html")]
struct JoinedPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    email: &'a Email,
    application: Option<String>,
}

async fn show(
    State(identity): State<Identity>,
    browser: Browser,
    Query(Fields { token, .. }): Query<Fields>,
) -> Result<Response> {
    let invitation = identity.open_invitation(&token, browser.locale).await?;
    form(&browser, &token, &invitation, None)
}

async fn accept(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(Fields { token, password }): Form<Fields>,
) -> Result<Response> {
    let locale = browser.locale;
    let invitation = identity.open_invitation(&token, locale).await?;
    let account = &invitation.account;
    let new_hash = match invitation.asks() {
        Asks::NewPassword => match account.password_rules().check(&password, locale) {
            Ok(()) => Some(identity.passwords.hash(&password).await?),
            Err(error) => return form(&browser, &token, &invitation, Some(error)),
        },
        Asks::CurrentPassword
            if !identity.passwords.verify(&password, account.password_hash.as_deref()).await? =>
        {
            return form(&browser, &token, &invitation, Some(locale.t("password-wrong")));
        }
        Asks::CurrentPassword | Asks::Nothing => None,
    };
    if let Some(sign_in) = identity.accept_invitation(&token, &invitation, new_hash, locale).await?
    {
        browser.set_cookie(sign_in::cookie_for(account), &sign_in);
    }
    let Some(tenant) = &invitation.tenant else { return Ok(browser.redirect("/console/tenants")) };
    let title = locale.with("invitation-done-title", "workspace", &tenant.name);
    let application = clients::home_of(&identity.cx.db, tenant).await?;
    let page = JoinedPage { browser: &browser, title: &title, email: &account.email, application };
    View::card(&title, &page)?.show(&browser)
}

fn form(
    browser: &Browser,
    token: &str,
    invitation: &Invitation,
    error: Option<String>,
) -> Result<Response> {
    let title = match &invitation.tenant {
        Some(tenant) => browser.locale.with("invitation-title", "workspace", &tenant.name),
        None => browser.locale.t("invitation-admin-title"),
    };
    let status = if error.is_some() { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
    let page = InvitationPage {
        browser,
        title: &title,
        token,
        email: &invitation.account.email,
        asks: invitation.asks(),
        for_console: invitation.tenant.is_none(),
        min_chars: invitation.account.password_rules().min_chars,
        error,
    };
    View::card(&title, &page)?.status(status).show(browser)
}
