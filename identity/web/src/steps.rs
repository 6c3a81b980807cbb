//! The pages between a password and a finished sign-in.

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use identity_authn::credentials::NewPassword;
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_records::accounts::login_area::LoginArea;
use identity_records::link_errors::expired;
use identity_records::passwords::rules::PasswordRules;
use identity_sessions::auth_context::RequiredAction;
use identity_sessions::session::Session;
use serde::Deserialize;

use crate::Web;
use crate::factors::{challenge, enrolment};

/// A browser on its journey, with a sign-in that may be unfinished.
pub struct LoginStep {
    pub web: Arc<Web>,
    pub browser: Browser,
    pub flow: LoginFlow,
    pub session: Session,
    pub required_action: Option<RequiredAction>,
}

/// The result of looking for the session that a sign-in page needs.
pub enum Resumed {
    LoginStep(Box<LoginStep>),
    /// The browser must go to another page first.
    Redirect(Box<Response>),
}

impl LoginStep {
    /// Finds the browser's session, or sends the browser back to the sign-in page.
    pub async fn resume(
        web: Arc<Web>,
        mut browser: Browser,
        area: LoginArea,
        fields: LoginFlowFields,
    ) -> Result<Resumed> {
        let flow = web.authn.resume_flow(&mut browser, area, fields).await?;
        if let Some(session) = web.sessions.current_session(&browser, area).await? {
            let required_action =
                web.authn.required_action_for(&session, flow.tenant.as_ref()).await?;
            if required_action != Some(RequiredAction::SignIn) {
                return Ok(Resumed::LoginStep(Box::new(Self {
                    web,
                    browser,
                    flow,
                    session,
                    required_action,
                })));
            }
        }
        Ok(Resumed::Redirect(Box::new(flow.redirect_to(&browser, "/login", None))))
    }

    pub async fn go_on(self) -> Result<Response> {
        self.web.continue_flow(&self.browser, &self.flow, Some(self.session)).await
    }

    pub fn show(&self, title: Message, page: &impl Template, failed: bool) -> Result<Response> {
        let view = View::card(self.browser.locale.t(title), page)?;
        view.refused(failed).leaving_site().show(&self.browser)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    password: String,
}

#[derive(Template)]
#[template(path = "password_change.html")]
struct ChangePage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
    why: Message,
    email: &'a str,
    rules: PasswordRules,
    error: Option<String>,
}

pub async fn show(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let step = match LoginStep::resume(web, browser, area, fields).await? {
        Resumed::LoginStep(step) => step,
        Resumed::Redirect(detour) => return Ok(*detour),
    };
    match step.required_action {
        Some(RequiredAction::SecondFactor) => challenge::ask(&step, None),
        Some(RequiredAction::Enrolment) => enrolment::offer(&step, None),
        Some(RequiredAction::NewPassword(why)) => ask_for_password(&step, why, None).await,
        Some(RequiredAction::SignIn | RequiredAction::SignInWithSso) | None => step.go_on().await,
    }
}

async fn ask_for_password(
    step: &LoginStep,
    why: Message,
    error: Option<String>,
) -> Result<Response> {
    let LoginStep { web, browser, flow, session: Session { account, .. }, .. } = step;
    let rules = PasswordRules(web.records.strictest_policy(account, None).await?);
    let page = ChangePage { browser, flow, why, email: &account.label, rules, error };
    step.show(Message::ChangeTitle, &page, page.error.is_some())
}

pub async fn change_password(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(Fields { flow, password }): Form<Fields>,
) -> Result<Response> {
    let mut step = match LoginStep::resume(web, browser, area, flow).await? {
        Resumed::LoginStep(step) => step,
        Resumed::Redirect(detour) => return Ok(*detour),
    };
    let Some(RequiredAction::NewPassword(why)) = step.required_action else {
        return Err(expired(step.browser.locale));
    };
    match step.web.authn.change_password(&step.browser, &mut step.session, &password).await? {
        NewPassword::Accepted => step.go_on().await,
        NewPassword::Rejected(error) => ask_for_password(&step, why, Some(error)).await,
    }
}
