//! Unlocking an account that wrong codes have locked.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::db::Tx;
use foundation::http::Query;
use foundation::mail::Mail;
use foundation::pages::{Browser, Form, View};
use foundation::{Actor, Context, Result, TenantId};
use serde::Deserialize;

use super::links::{self, Purpose};
use crate::accounts::{self, Account};
use crate::events::AccountUnlocked;
use crate::sign_in::throttle::Throttle;
use crate::{Identity, members};

const LIFETIME_HOURS: i64 = 24;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    token: String,
}

#[derive(Template)]
#[template(path = "unlock.html")]
struct UnlockPage<'a> {
    browser: &'a Browser,
    token: &'a str,
    email: &'a str,
}

pub async fn mail_link(cx: &Context, tx: &mut Tx, account: &Account) -> Result<()> {
    let to = match account.email.clone() {
        None => members::store::address_of(tx, account.id).await?,
        own => own,
    };
    let Some(to) = to else { return Ok(()) };
    if !Throttle::of_mail(cx, "unlock", &to)?.count(tx).await? {
        return Ok(());
    }
    let token = links::issue(tx, account.id, Purpose::Unlock, LIFETIME_HOURS).await?;
    let locale = members::store::locale_of(tx, account.id).await?;
    let mail = Mail {
        to,
        locale,
        subject: locale.t("locked-title"),
        lead: locale.t("mail-unlock-lead"),
        action: locale.t("unlock-submit"),
        link: cx.public_url.join(&format!("/unlock?token={token}")),
        details: vec![locale.with("mail-unlock-advice", "hours", LIFETIME_HOURS)],
    };
    mail.queue(cx, tx, None).await
}

/// The caller has locked the account's row.
pub async fn unlock(
    tx: &mut Tx,
    actor: &Actor,
    mut account: Account,
    tenant_id: Option<TenantId>,
) -> Result<()> {
    if account.is_locked() {
        tx.record(actor, AccountUnlocked { tenant_id, user_id: account.id }).await?;
    }
    account.wrong_codes = 0;
    links::delete(tx, account.id, Purpose::Unlock).await?;
    accounts::store::save(tx, &account).await
}

pub async fn show(
    State(identity): State<Identity>,
    browser: Browser,
    Query(Fields { token }): Query<Fields>,
) -> Result<Response> {
    let account = links::open(&identity.cx, &token, Purpose::Unlock, browser.locale).await?;
    let page = UnlockPage { browser: &browser, token: &token, email: &account.label };
    View::card(browser.locale.t("unlock-title"), &page)?.show(&browser)
}

pub async fn submit(
    State(identity): State<Identity>,
    browser: Browser,
    Form(Fields { token }): Form<Fields>,
) -> Result<Response> {
    let account = links::open(&identity.cx, &token, Purpose::Unlock, browser.locale).await?;
    let mut tx = identity.cx.db.begin().await?;
    let account = links::spend(&mut tx, &token, account.id, browser.locale).await?;
    let login = account.door().route("/login");
    unlock(&mut tx, &account.actor(), account, None).await?;
    tx.commit().await?;
    Ok(browser.redirect(&login))
}
