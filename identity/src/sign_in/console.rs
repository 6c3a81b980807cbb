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

use super::Door;
use super::credentials::{Realm, Refusal};
use crate::Identity;
use crate::factors::passkeys::Ceremony;
use crate::federation::Connection;
use crate::oauth::Journey;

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
    journey: &'a Journey,
    email: &'a str,
    refusal: Option<Refusal>,
    passkey: Option<Ceremony>,
    connections: Vec<Connection>,
}

pub async fn show(
    State(identity): State<Identity>,
    browser: Browser,
    Query(fields): Query<Fields>,
) -> Result<Response> {
    form(&identity, browser, &Journey::towards(Door::Console, &fields.next), "", None).await
}

pub async fn submit(
    State(identity): State<Identity>,
    browser: Browser,
    Form(Fields { next, email, password }): Form<Fields>,
) -> Result<Response> {
    let journey = Journey::towards(Door::Console, &next);
    match identity.check_password(&browser, Realm::Console, &email, &password).await? {
        Ok((account, proof)) => identity.enter(browser, &journey, &account, proof).await,
        Err(refusal) => form(&identity, browser, &journey, &email, Some(refusal)).await,
    }
}

async fn form(
    identity: &Identity,
    mut browser: Browser,
    journey: &Journey,
    email: &str,
    refusal: Option<Refusal>,
) -> Result<Response> {
    browser.locale = Locale::English;
    let status = refusal.map_or(StatusCode::OK, Refusal::status);
    let page = ConsoleLoginPage {
        browser: &browser,
        journey,
        email,
        refusal,
        connections: identity.connections_on(journey).await?,
        passkey: Ceremony::to_sign_in(&identity.cx, &browser)?,
    };
    View::card(browser.locale.t("login-console"), &page)?.status(status).show(&browser)
}
