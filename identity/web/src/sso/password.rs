//! The forms for a directory's password, and for Keystone's code.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use identity_authn::federation::attempt::SsoStage;
use identity_authn::federation::directory_login::{Credentials, DirectoryCheck};
use identity_connectors::ProviderError;
use identity_connectors::keystone::PasswordOutcome;
use identity_records::connections::spec::Protocol;
use serde::Deserialize;

use crate::Web;
use crate::sso::SsoFlow;

/// A status, and the key of the message.
type Problem = (StatusCode, String);

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    attempt: String,
    code: String,
    #[serde(flatten)]
    credentials: Credentials,
}

#[derive(Template)]
#[template(path = "sso/password.html")]
struct PasswordPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    attempt: &'a str,
    username: &'a str,
    domain: Option<&'a str>,
    error: Option<String>,
    back: Option<String>,
}

#[derive(Template)]
#[template(path = "sso/code.html")]
struct CodePage<'a> {
    browser: &'a Browser,
    attempt: &'a str,
    error: Option<String>,
}

impl SsoFlow {
    fn show(
        &self,
        title: &str,
        page: &impl Template,
        problem: Option<Problem>,
    ) -> Result<Response> {
        let status = problem.map_or(StatusCode::OK, |(status, _)| status);
        View::card(title, page)?.status(status).leaving_site().show(&self.browser)
    }

    fn rate_limited(&self) -> Problem {
        (StatusCode::TOO_MANY_REQUESTS, self.browser.locale.t(Message::LoginThrottled))
    }

    /// What to say above the form, unless the fault ends the attempt.
    async fn problem(&self, error: &ProviderError, wrong: Message) -> Result<Option<Problem>> {
        let problem = match error {
            _ if self.attempt.is_test => return Ok(None),
            ProviderError::Wrong(_) => {
                (StatusCode::UNPROCESSABLE_ENTITY, self.browser.locale.t(wrong))
            }
            ProviderError::Unreachable(_) => (
                StatusCode::SERVICE_UNAVAILABLE,
                self.browser.locale.t(Message::sso_unreachable(self.connection.label())),
            ),
            _ => return Ok(None),
        };
        self.web.authn.record_provider_error(&self.connection, error).await.map(|()| Some(problem))
    }
}

pub fn form(
    sso: &SsoFlow,
    attempt: &str,
    given: &Credentials,
    problem: Option<Problem>,
) -> Result<Response> {
    let domain = match &sso.connection.spec.protocol {
        Protocol::Keystone(own) if own.show_domain => {
            Some(given.domain.as_deref().unwrap_or(&own.domain))
        }
        _ => None,
    };
    let flow = &sso.flow;
    let is_only_way =
        sso.attempt.is_test || flow.request.as_ref().is_some_and(|r| r.connection.is_some());
    let title = &sso.browser.locale.t(Message::sso_sign_in(sso.connection.label()));
    let page = PasswordPage {
        browser: &sso.browser,
        title,
        attempt,
        username: &given.username,
        domain,
        error: problem.as_ref().map(|(_, text)| text.clone()),
        back: (!is_only_way).then(|| flow.route("/login", None)),
    };
    sso.show(title, &page, problem)
}

fn code_form(sso: &SsoFlow, attempt: &str, problem: Option<Problem>) -> Result<Response> {
    let page = CodePage {
        browser: &sso.browser,
        attempt,
        error: problem.as_ref().map(|(_, text)| text.clone()),
    };
    sso.show(&sso.browser.locale.t(Message::CodeTitle), &page, problem)
}

pub async fn submit(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { attempt, credentials, .. }): Form<Fields>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoStage::Password = stage else { return Err(sso.expired()) };
    let SsoFlow { web, browser, connection, .. } = &sso;
    let verdict = web.authn.check_directory_password(browser, connection, &credentials).await?;
    go_on(sso, &attempt, &credentials, verdict).await
}

/// The attempt stays, so that the back button leads to a form that works.
pub async fn go_on(
    sso: SsoFlow,
    attempt: &str,
    given: &Credentials,
    verdict: DirectoryCheck<PasswordOutcome>,
) -> Result<Response> {
    match verdict {
        DirectoryCheck::Correct(PasswordOutcome::Done(who)) => sso.conclude(Ok(who)).await,
        DirectoryCheck::Correct(PasswordOutcome::NeedsCode(receipt)) => {
            code_form(&sso, &sso.attempt.save(&sso.web.cx, SsoStage::Code(receipt)).await?, None)
        }
        DirectoryCheck::RateLimited => form(&sso, attempt, given, Some(sso.rate_limited())),
        DirectoryCheck::Rejected(error) => match sso.problem(&error, Message::SsoWrong).await? {
            Some(problem) => form(&sso, attempt, given, Some(problem)),
            None => sso.conclude(Err(error)).await,
        },
    }
}

pub async fn submit_code(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { attempt, code, .. }): Form<Fields>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoStage::Code(receipt) = stage else { return Err(sso.expired()) };
    match sso.web.authn.check_directory_code(&sso.connection, &receipt, &code).await? {
        DirectoryCheck::Correct(who) => {
            sso.spend(&attempt).await?;
            sso.conclude(Ok(who)).await
        }
        DirectoryCheck::RateLimited => code_form(&sso, &attempt, Some(sso.rate_limited())),
        DirectoryCheck::Rejected(error) => match sso.problem(&error, Message::CodeWrong).await? {
            Some(problem) => code_form(&sso, &attempt, Some(problem)),
            None => sso.conclude(Err(error)).await,
        },
    }
}
