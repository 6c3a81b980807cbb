//! `/account`: what a person sees of their own account.

pub mod actions;

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Locale;
use foundation::i18n::Message;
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
pub struct Shown {
    saved: bool,
}

/// What the last form came to.
pub enum Outcome {
    None,
    Saved,
    Refused(String),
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

pub async fn owner(web: &Web, browser: &Browser, area: LoginArea) -> Result<Option<Session>> {
    Ok(web
        .authn
        .finished_session(browser, area)
        .await?
        .filter(|session| !session.is_sso_into_shared_account()))
}

pub fn to_login(browser: &Browser, area: LoginArea) -> Response {
    LoginFlow::to_own_page(area, &area.route("/account")).redirect_to(browser, "/login", None)
}

pub async fn show(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Query(Shown { saved }): Query<Shown>,
) -> Result<Response> {
    let Some(session) = owner(&web, &browser, area).await? else {
        return Ok(to_login(&browser, area));
    };
    page(&web, &browser, &session, if saved { Outcome::Saved } else { Outcome::None }).await
}

pub async fn page(
    web: &Web,
    browser: &Browser,
    session: &Session,
    outcome: Outcome,
) -> Result<Response> {
    let (db, account) = (&web.cx.db, &session.account);
    let mut memberships = Vec::new();
    for tenant in web.authn.tenants_of_session(session).await? {
        let member = members::store::find(db, tenant.id, account.id).await?;
        memberships.extend(member.map(|member| (tenant, member)));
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
    let refused = matches!(outcome, Outcome::Refused(_));
    View::bare(browser.locale.t(Message::AccountTitle), &page)?.refused(refused).show(browser)
}

impl AccountPage<'_> {
    fn t(&self, key: Message) -> String {
        self.browser.locale.t(key)
    }

    fn target(&self) -> String {
        format!("{}{}", self.browser.base(), self.flow.area.route("/account/change"))
    }

    fn role_of(&self, member: &Member) -> String {
        self.t(if member.role == foundation::Role::Admin {
            Message::RoleAdmin
        } else {
            Message::RoleUser
        })
    }

    fn languages(&self) -> impl Iterator<Item = (Locale, String)> {
        Locale::ALL.iter().map(|locale| (*locale, locale.t(Message::LanguageName)))
    }
}
