//! The page that asks for the second factor.

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form};
use identity_authn::factors::passkeys::PasskeyCeremony;
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_records::accounts::login_area::LoginArea;
use identity_sessions::auth_context::RequiredAction;
use serde::Deserialize;

use crate::Web;
use crate::steps::{LoginStep, Resumed};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    code: String,
}

#[derive(Template)]
#[template(path = "code.html")]
struct CodePage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
    error: Option<String>,
    passkey: Option<PasskeyCeremony>,
}

#[derive(Template)]
#[template(path = "locked.html")]
struct LockedPage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
}

/// Renders the form for a code or a passkey, or a notice if wrong codes have locked the account.
pub fn form(step: &LoginStep, error: Option<String>) -> Result<Response> {
    let LoginStep { browser, flow, session, .. } = step;
    let passkey = PasskeyCeremony::for_sign_in(&step.web.cx, browser)?
        .filter(|_| session.account.has_passkey);
    if session.account.is_locked() {
        return step.render(Message::LockedTitle, &LockedPage { browser, flow }, true);
    }
    let page = CodePage { browser, flow, error, passkey };
    step.render(Message::CodeTitle, &page, page.error.is_some())
}

/// `POST /login/code`: checks a code from an authenticator app, or a recovery code.
pub async fn submit(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(Fields { flow, code }): Form<Fields>,
) -> Result<Response> {
    let mut step = match LoginStep::resume(web, browser, area, flow).await? {
        Resumed::Ready(step) => step,
        Resumed::Redirect(redirect) => return Ok(*redirect),
    };
    if step.required_action != Some(RequiredAction::SecondFactor) {
        return step.continue_flow().await;
    }

    let LoginStep { web, browser, flow, session, .. } = &mut *step;
    let check = web.authn.submit_second_factor(browser, flow, session, &code).await?;
    match check.error_message() {
        Some(error) => form(&step, Some(step.browser.locale.t(error))),
        None => step.continue_flow().await,
    }
}

/// `POST /login/unlock`: emails the link that unlocks the account again.
pub async fn resend_unlock_link(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(Fields { flow, .. }): Form<Fields>,
) -> Result<Response> {
    let step = match LoginStep::resume(web, browser, area, flow).await? {
        Resumed::Ready(step) => step,
        Resumed::Redirect(redirect) => return Ok(*redirect),
    };
    step.web.authn.resend_unlock_link(&step.session.account).await?;
    step.continue_flow().await
}
