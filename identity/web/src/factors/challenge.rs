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

pub fn ask(step: &LoginStep, error: Option<String>) -> Result<Response> {
    let LoginStep { browser, flow, session, .. } = step;
    let failed = error.is_some();
    let passkey = PasskeyCeremony::for_sign_in(&step.web.cx, browser)?
        .filter(|_| session.account.has_passkey);
    match session.account.is_locked() {
        true => step.show(Message::LockedTitle, &LockedPage { browser, flow }, true),
        false => step.show(Message::CodeTitle, &CodePage { browser, flow, error, passkey }, failed),
    }
}

pub async fn answer(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(Fields { flow, code }): Form<Fields>,
) -> Result<Response> {
    let mut step = match LoginStep::resume(web, browser, area, flow).await? {
        Resumed::LoginStep(step) if step.required_action == Some(RequiredAction::SecondFactor) => {
            step
        }
        Resumed::LoginStep(step) => return step.go_on().await,
        Resumed::Redirect(detour) => return Ok(*detour),
    };
    let LoginStep { web, browser, flow, session, .. } = &mut *step;
    let check = web.authn.submit_second_factor(browser, flow, session, &code).await?;
    match check.error_message() {
        Some(error) => ask(&step, Some(step.browser.locale.t(error))),
        None => step.go_on().await,
    }
}

pub async fn mail_again(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(Fields { flow, .. }): Form<Fields>,
) -> Result<Response> {
    let step = match LoginStep::resume(web, browser, area, flow).await? {
        Resumed::LoginStep(step) => step,
        Resumed::Redirect(detour) => return Ok(*detour),
    };
    step.web.authn.resend_unlock_link(&step.session.account).await?;
    step.go_on().await
}
