//! The page that links an SSO identity to an existing account with the same email.
//!
//! The person proves once that the account is theirs, with its password and any second factor.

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
    /// The token of the stored `SsoAttempt`.
    attempt: String,
    password: String,
    code: String,
}

#[derive(Template)]
#[template(path = "sso/link.html")]
struct LinkPage<'a> {
    browser: &'a Browser,
    explanation: String,
    attempt: &'a str,
    email: &'a str,
    /// The page asks for a code only after a correct password, so that whoever controls the
    /// provider cannot learn whether the account has a second factor.
    asks_for_code: bool,
    error: Option<String>,
    /// Absent for system admins' connections, because password reset is for tenants' users.
    forgot_password_route: Option<String>,
}

/// Stores the external identity with the attempt, and shows the form.
pub(super) async fn ask_for_password(
    sso: &SsoFlow,
    identity: ExternalIdentity,
    account: &Account,
) -> Result<Response> {
    let attempt =
        sso.attempt.save(&sso.web.cx, SsoStage::LinkAccount(identity, account.id)).await?;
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
        explanation: browser.locale.t(Message::sso_link_lead(connection.label())),
        attempt,
        email: &account.label,
        asks_for_code,
        error: error.map(|message| browser.locale.t(message)),
        forgot_password_route: connection.tenant_id.map(|_| flow.route("/password/forgot", None)),
    };
    View::card(browser.locale.t(Message::SsoLinkTitle), &page)?
        .with_form_error(page.error.is_some())
        .allow_external_redirect()
        .show(browser)
}

/// `POST /sso/link`: checks the password and any second factor, then links the account.
pub async fn submit(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { attempt, password, code }): Form<Fields>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoFlow { web, browser, connection, .. } = &sso;
    let SsoStage::LinkAccount(identity, account_id) = stage else {
        return Err(sso.expired_error());
    };
    let account =
        accounts::store::get(&web.cx.db, account_id).await?.ok_or_else(|| sso.expired_error())?;
    let ask_again = |asks_for_code, error| form(&sso, &attempt, &account, asks_for_code, error);

    let scope = AccountScope::Directory(account.directory_id);
    let (verified_account, password_auth) =
        match web.authn.check_password(browser, scope, &account.label, &password).await? {
            PasswordCheck::Correct(account, auth) => (account, auth),
            PasswordCheck::Rejected(LoginError::InvalidCredentials) => {
                return ask_again(!code.is_empty(), Some(Message::PasswordWrong));
            }
            PasswordCheck::Rejected(error) => {
                return ask_again(!code.is_empty(), Some(error.message()));
            }
        };

    if verified_account.has_second_factor() {
        if code.is_empty() {
            return ask_again(true, None);
        }
        let check =
            web.authn.check_second_factor(browser, &verified_account, password_auth, &code).await?;
        if let Some(message) = check.error_message() {
            return ask_again(true, Some(message));
        }
    }

    sso.consume_attempt(&attempt).await?;
    let mut link_outcome =
        web.authn.link_account(connection, &identity, Some(verified_account.id)).await?;
    if let LinkOutcome::Linked(account, auth) = &mut link_outcome {
        // The code that was just checked counts for the new session, but only on the same account.
        auth.second_factor = (account.id == verified_account.id
            && verified_account.has_second_factor())
        .then_some(Factor::Code);
    }
    sso.handle_link_outcome(identity, link_outcome).await
}
