//! The page on which someone shows, once, that the account with their address is theirs.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use identity_authn::credentials::{AccountScope, LoginError, PasswordCheck};
use identity_authn::federation::account_linking::LinkOutcome;
use identity_authn::federation::attempt::SsoStage;
use identity_connectors::ExternalIdentity;
use identity_records::accounts;
use identity_records::accounts::Account;
use identity_sessions::auth_context::Factor;
use serde::Deserialize;

use crate::Web;
use crate::sso::SsoFlow;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    attempt: String,
    password: String,
    code: String,
}

#[derive(Template)]
#[template(path = "sso/link.html")]
struct LinkPage<'a> {
    browser: &'a Browser,
    lead: String,
    attempt: &'a str,
    email: &'a str,
    /// Only once the password is right, so that a provider learns nothing about the account.
    asks_for_code: bool,
    error: Option<String>,
    forgot: Option<String>,
}

pub async fn ask(sso: &SsoFlow, who: ExternalIdentity, account: &Account) -> Result<Response> {
    let attempt = sso.attempt.save(&sso.web.cx, SsoStage::Proof(who, account.id)).await?;
    form(sso, &attempt, account, false, None)
}

fn form(
    sso: &SsoFlow,
    attempt: &str,
    account: &Account,
    asks_for_code: bool,
    error: Option<Message>,
) -> Result<Response> {
    let SsoFlow { browser, connection, flow, .. } = sso;
    let page = LinkPage {
        browser,
        lead: browser.locale.t(Message::sso_link_lead(connection.label())),
        attempt,
        email: &account.label,
        asks_for_code,
        error: error.map(|key| browser.locale.t(key)),
        forgot: connection.tenant_id.map(|_| flow.route("/password/forgot", None)),
    };
    View::card(browser.locale.t(Message::SsoLinkTitle), &page)?
        .refused(page.error.is_some())
        .leaving_site()
        .show(browser)
}

pub async fn submit(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { attempt, password, code }): Form<Fields>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoFlow { web, browser, connection, .. } = &sso;
    let SsoStage::Proof(who, id) = stage else { return Err(sso.expired()) };
    let account = accounts::store::get(&web.cx.db, id).await?.ok_or_else(|| sso.expired())?;
    let again = |asks_for_code, error| form(&sso, &attempt, &account, asks_for_code, error);
    let scope = AccountScope::Directory(account.directory_id);
    let (proven, by_password) =
        match web.authn.check_password(browser, scope, &account.label, &password).await? {
            PasswordCheck::Correct(account, auth) => (account, auth),
            PasswordCheck::Rejected(LoginError::Wrong) => {
                return again(!code.is_empty(), Some(Message::PasswordWrong));
            }
            PasswordCheck::Rejected(throttled) => {
                return again(!code.is_empty(), Some(throttled.message()));
            }
        };
    if proven.has_second_factor() {
        if code.is_empty() {
            return again(true, None);
        }
        let verdict = web.authn.check_second_factor(browser, &proven, by_password, &code).await?;
        if let Some(why) = verdict.error_message() {
            return again(true, Some(why));
        }
    }
    sso.spend(&attempt).await?;
    let mut admission = web.authn.link_account(connection, &who, Some(proven.id)).await?;
    if let LinkOutcome::Linked(account, auth) = &mut admission {
        auth.second_factor =
            (account.id == proven.id && proven.has_second_factor()).then_some(Factor::Code);
    }
    sso.arrive(who, admission).await
}
