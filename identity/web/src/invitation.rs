//! The page on which a person accepts an invitation.
//!
//! Mail scanners follow links, so opening the link changes nothing. Only the form uses it up.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use identity_authn::invitation::{Invitation, PasswordPrompt};
use identity_authn::login_flow::LoginFlow;
use identity_records::accounts::login_area::LoginArea;
use identity_records::clients;
use identity_records::passwords::rules::PasswordRules;
use serde::Deserialize;
use tenants::Tenant;

use crate::Web;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    token: String,
    password: String,
}

#[derive(Template)]
#[template(path = "invitation.html")]
struct InvitationPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    token: &'a str,
    email: &'a str,
    password_prompt: PasswordPrompt,
    /// Whether the invitation is for a system admin.
    for_console: bool,
    rules: PasswordRules,
    error: Option<String>,
}

#[derive(Template)]
#[template(path = "joined.html")]
struct JoinedPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    email: &'a str,
    application_url: Option<String>,
}

/// `GET /invitation`: opens the link from the invitation email.
pub async fn show(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Fields { token, .. }): Query<Fields>,
) -> Result<Response> {
    let invitation = web.authn.open_invitation(&token, browser.locale).await?;
    form(&browser, &token, &invitation, None)
}

/// `POST /invitation`: checks the password if the invitation needs one, and accepts the invitation.
pub async fn accept(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(Fields { token, password }): Form<Fields>,
) -> Result<Response> {
    let locale = browser.locale;
    let invitation = web.authn.open_invitation(&token, locale).await?;
    let account = &invitation.account;

    let new_password = match invitation.password_prompt() {
        PasswordPrompt::NewPassword => match invitation.rules.check(&password, locale) {
            Ok(()) => Some(password.as_str()),
            Err(error) => return form(&browser, &token, &invitation, Some(error)),
        },
        PasswordPrompt::CurrentPassword => {
            let hash = account.password_hash.as_deref();
            if !web.records.passwords.verify(&password, hash).await? {
                let error = locale.t(Message::PasswordWrong);
                return form(&browser, &token, &invitation, Some(error));
            }
            None
        }
        PasswordPrompt::Nothing => None,
    };

    web.authn.accept_invitation(&mut browser, &token, &invitation, new_password).await?;
    match &invitation.tenant {
        Some(tenant) => joined_page(&web, &browser, tenant, &account.label).await,
        None => {
            // A new system admin completes any required action, and then enters the console.
            let flow = LoginFlow::to_own_page(LoginArea::Console, "/console/tenants");
            Ok(flow.redirect_to(&browser, "/login/step", None))
        }
    }
}

/// Tells a new member that they have joined `tenant`, with a link to its application.
pub async fn joined_page(
    web: &Web,
    browser: &Browser,
    tenant: &Tenant,
    email: &str,
) -> Result<Response> {
    let title = &browser.locale.t(Message::invitation_done_title(&tenant.name));
    let application_url = clients::home_url_of(&web.cx.db, tenant).await?;
    View::card(title, &JoinedPage { browser, title, email, application_url })?.show(browser)
}

fn form(
    browser: &Browser,
    token: &str,
    invitation: &Invitation,
    error: Option<String>,
) -> Result<Response> {
    let title = match &invitation.tenant {
        Some(tenant) => browser.locale.t(Message::invitation_title(&tenant.name)),
        None => browser.locale.t(Message::InvitationAdminTitle),
    };
    let page = InvitationPage {
        browser,
        title: &title,
        token,
        email: &invitation.account.label,
        password_prompt: invitation.password_prompt(),
        for_console: invitation.tenant.is_none(),
        rules: invitation.rules,
        error,
    };
    View::card(&title, &page)?.with_form_error(page.error.is_some()).show(browser)
}
