//! The `/account` page: a person's profile, password, second factors, sessions and workspaces.

pub mod actions;

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::{Locale, Message};
use foundation::pages::{Browser, View};
use identity_authn::factors::passkeys::PasskeyCeremony;
use identity_authn::login_flow::LoginFlow;
use identity_records::accounts::login_area::LoginArea;
use identity_records::members;
use identity_records::members::Member;
use identity_records::passwords::rules::PasswordRules;
use identity_records::second_factors::passkey_store::Passkey;
use identity_records::second_factors::{passkey_store, recovery_codes};
use identity_sessions::session;
use identity_sessions::session::Session;
use identity_sessions::session::store::SessionSummary;
use serde::Deserialize;
use tenants::{Mfa, Tenant};

use crate::Web;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct AccountQuery {
    /// Set by the redirect that follows a successful change.
    saved: bool,
}

/// The result of the form that was just submitted, shown at the top of the page.
enum Outcome {
    /// No form was submitted.
    None,
    Saved,
    /// The change was not made, for this translated reason.
    Rejected(String),
}

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage<'a> {
    browser: &'a Browser,
    flow: LoginFlow,
    passkey: Option<PasskeyCeremony>,
    passkeys: Vec<Passkey>,
    session: &'a Session,
    outcome: &'a Outcome,
    memberships: Vec<(Tenant, Member)>,
    rules: PasswordRules,
    mfa: Mfa,
    codes_left: i64,
    sessions: Vec<SessionSummary>,
}

/// Returns the browser's session if it may manage the account. The sign-in must be finished, and
/// must not be a tenant's SSO sign-in to an account that other tenants rely on.
async fn account_session(web: &Web, browser: &Browser, area: LoginArea) -> Result<Option<Session>> {
    let session = web.authn.completed_session(browser, area).await?;
    Ok(session.filter(|session| !session.is_sso_into_shared_account()))
}

/// Redirects to the sign-in page, which returns to `/account` afterwards.
fn redirect_to_login(browser: &Browser, area: LoginArea) -> Response {
    LoginFlow::to_own_page(area, &area.route("/account")).redirect_to(browser, "/login", None)
}

/// `GET /account`: shows the page.
pub async fn show(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Query(AccountQuery { saved }): Query<AccountQuery>,
) -> Result<Response> {
    let Some(session) = account_session(&web, &browser, area).await? else {
        return Ok(redirect_to_login(&browser, area));
    };
    let outcome = if saved { Outcome::Saved } else { Outcome::None };
    page(&web, &browser, &session, outcome).await
}

async fn page(
    web: &Web,
    browser: &Browser,
    session: &Session,
    outcome: Outcome,
) -> Result<Response> {
    let db = &web.cx.db;
    let account = &session.account;

    let mut memberships = Vec::new();
    for tenant in web.authn.tenants_of_session(session).await? {
        if let Some(member) = members::store::find(db, tenant.id, account.id).await? {
            memberships.push((tenant, member));
        }
    }
    let policy = web.records.strictest_policy(account, None).await?;
    let passkeys = passkey_store::list(db, account.id).await?;

    let page = AccountPage {
        browser,
        flow: LoginFlow::to_own_page(account.area(), &account.area().route("/account")),
        passkey: PasskeyCeremony::for_registration(&web.cx, session, &passkeys)?,
        passkeys,
        session,
        outcome: &outcome,
        memberships,
        rules: PasswordRules(policy),
        mfa: policy.mfa,
        codes_left: recovery_codes::count_unused(db, account.id).await?,
        sessions: session::store::list(db, account.id, web.cx.now()).await?,
    };
    let is_rejected = matches!(outcome, Outcome::Rejected(_));
    View::bare(browser.locale.t(Message::AccountTitle), &page)?
        .with_form_error(is_rejected)
        .show(browser)
}

impl AccountPage<'_> {
    fn t(&self, message: Message) -> String {
        self.browser.locale.t(message)
    }

    fn form_action(&self) -> String {
        format!("{}{}", self.browser.base(), self.flow.area.route("/account/change"))
    }

    fn role_name(&self, member: &Member) -> String {
        self.t(if member.role == foundation::Role::Admin {
            Message::RoleAdmin
        } else {
            Message::RoleUser
        })
    }

    /// Returns each locale with its name in its own language.
    fn languages(&self) -> impl Iterator<Item = (Locale, String)> {
        Locale::ALL.iter().map(|locale| (*locale, locale.t(Message::LanguageName)))
    }
}
