//! Replacing a temporary password, which comes before any sign-in exists.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use chrono::TimeDelta;
use foundation::pages::{Browser, Form, View};
use foundation::{AccountId, DateTime, Email, Result};
use serde::{Deserialize, Serialize};

use super::{USER_COOKIE, set_password};
use crate::Identity;
use crate::accounts::{self, Account};
use crate::oauth::{Journey, JourneyFields, expired};

const PURPOSE: &str = "password change";
const LIFETIME: TimeDelta = TimeDelta::minutes(15);

/// Sealed proof that this browser gave the account's temporary password.
#[derive(Serialize, Deserialize)]
struct Ticket {
    account: AccountId,
    password_hash: Option<String>,
    csrf: String,
    expires_at: DateTime,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    journey: JourneyFields,
    ticket: String,
    password: String,
}

#[derive(Template)]
#[template(path = "password_change.html")]
struct ChangePage<'a> {
    browser: &'a Browser,
    journey: &'a Journey,
    ticket: String,
    email: &'a Email,
    min_chars: usize,
    error: Option<String>,
}

pub fn ask(
    identity: &Identity,
    browser: &Browser,
    journey: &Journey,
    account: &Account,
    error: Option<String>,
) -> Result<Response> {
    let ticket = Ticket {
        account: account.id,
        password_hash: account.password_hash.clone(),
        csrf: browser.csrf.clone(),
        expires_at: identity.cx.now() + LIFETIME,
    };
    let ticket = identity.cx.master_key.seal_text(PURPOSE, &ticket)?;
    let status = if error.is_some() { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
    let min_chars = account.password_rules().min_chars;
    let page = ChangePage { browser, journey, ticket, email: &account.email, min_chars, error };
    View::card(browser.locale.t("change-title"), &page)?.status(status).leaving_site().show(browser)
}

pub async fn submit(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(Fields { journey, ticket, password }): Form<Fields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, journey).await?;
    let (cx, locale) = (&identity.cx, browser.locale);
    let ticket = (cx.master_key.open_text::<Ticket>(PURPOSE, &ticket).ok())
        .filter(|ticket| ticket.expires_at > cx.now() && ticket.csrf == browser.csrf)
        .ok_or_else(|| expired(locale))?;
    let still_good = |account: Option<Account>| {
        account.filter(|a| a.password_hash == ticket.password_hash).ok_or_else(|| expired(locale))
    };
    let account = still_good(accounts::store::get(&cx.db, ticket.account).await?)?;
    let mut error = account.password_rules().check(&password, locale).err();
    if identity.passwords.verify(&password, account.password_hash.as_deref()).await? {
        error = Some(locale.t("password-unchanged"));
    }
    if error.is_some() {
        return ask(&identity, &browser, &journey, &account, error);
    }
    let hash = identity.passwords.hash(&password).await?;

    let mut tx = cx.db.begin().await?;
    let account = still_good(accounts::store::lock(&mut tx, ticket.account).await?)?;
    let tenant = journey.tenant.as_ref().map(|tenant| tenant.id);
    let token = set_password(&mut tx, account.clone(), hash, tenant).await?;
    tx.commit().await?;
    browser.set_cookie(USER_COOKIE, &token);
    identity.after_sign_in(&browser, &journey, account).await
}
