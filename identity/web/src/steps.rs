//! The steps between the first factor and a finished sign-in.
//!
//! `/login/step` shows the page for whichever action the session still requires: entering a second
//! factor, setting one up, or choosing a new password.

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

/// A browser in a sign-in flow, with a session that may still require an action.
pub struct LoginStep {
    pub web: Arc<Web>,
    pub browser: Browser,
    pub flow: LoginFlow,
    pub session: Session,
    /// What the person must do next. `None` means that the sign-in is finished.
    pub required_action: Option<RequiredAction>,
}

/// The result of looking for the session that a sign-in page needs.
pub enum Resumed {
    /// The page can be shown.
    Ready(Box<LoginStep>),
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
                let step = Self { web, browser, flow, session, required_action };
                return Ok(Resumed::Ready(Box::new(step)));
            }
        }
        Ok(Resumed::Redirect(Box::new(flow.redirect_to(&browser, "/login", None))))
    }

    /// Leaves this step, and sends the browser to whatever comes next.
    pub async fn continue_flow(self) -> Result<Response> {
        self.web.continue_flow(&self.browser, &self.flow, Some(self.session)).await
    }

    /// Renders a step's page. Its form may end in a redirect to the application.
    pub fn render(
        &self,
        title: Message,
        page: &impl Template,
        has_error: bool,
    ) -> Result<Response> {
        let view = View::card(self.browser.locale.t(title), page)?;
        view.with_form_error(has_error).allow_external_redirect().show(&self.browser)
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
struct PasswordChangePage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
    /// Why the password must be changed.
    reason: Message,
    email: &'a str,
    rules: PasswordRules,
    error: Option<String>,
}

/// `GET /login/step`: shows the page for the required action, or continues if there is none.
pub async fn show(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let step = match LoginStep::resume(web, browser, area, fields).await? {
        Resumed::Ready(step) => step,
        Resumed::Redirect(redirect) => return Ok(*redirect),
    };
    match step.required_action {
        Some(RequiredAction::SecondFactor) => challenge::form(&step, None),
        Some(RequiredAction::Enrolment) => enrolment::form(&step, None),
        Some(RequiredAction::NewPassword(reason)) => {
            password_change_form(&step, reason, None).await
        }
        Some(RequiredAction::SignIn | RequiredAction::SignInWithSso) | None => {
            step.continue_flow().await
        }
    }
}

async fn password_change_form(
    step: &LoginStep,
    reason: Message,
    error: Option<String>,
) -> Result<Response> {
    let LoginStep { web, browser, flow, session, .. } = step;
    let account = &session.account;
    let rules = PasswordRules(web.records.strictest_policy(account, None).await?);
    let page = PasswordChangePage { browser, flow, reason, email: &account.label, rules, error };
    step.render(Message::ChangeTitle, &page, page.error.is_some())
}

/// `POST /login/password`: sets the new password that the session requires. The form does not ask
/// for the current password, so the handler rejects the request at any other time.
pub async fn change_password(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(Fields { flow, password }): Form<Fields>,
) -> Result<Response> {
    let mut step = match LoginStep::resume(web, browser, area, flow).await? {
        Resumed::Ready(step) => step,
        Resumed::Redirect(redirect) => return Ok(*redirect),
    };
    let Some(RequiredAction::NewPassword(reason)) = step.required_action else {
        return Err(expired(step.browser.locale));
    };
    match step.web.authn.change_password(&step.browser, &mut step.session, &password).await? {
        NewPassword::Accepted => step.continue_flow().await,
        NewPassword::Rejected(error) => password_change_form(&step, reason, Some(error)).await,
    }
}
