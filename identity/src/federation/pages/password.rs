//! The forms for a directory's password, and for Keystone's code.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::pages::{Browser, Form, View};
use serde::Deserialize;

use super::Passage;
use crate::Identity;
use crate::federation::attempt::Stage;
use crate::federation::{Credentials, Fault, Progress, Protocol, Verdict};

/// A status, and the key of the message.
type Problem = (StatusCode, &'static str);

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

impl Passage {
    fn show(
        &self,
        title: &str,
        page: &impl Template,
        problem: Option<Problem>,
    ) -> Result<Response> {
        let status = problem.map_or(StatusCode::OK, |(status, _)| status);
        View::card(title, page)?.status(status).leaving_site().show(&self.browser)
    }

    fn words(&self, key: &str) -> String {
        self.browser.locale.with(key, "provider", self.connection.label())
    }

    /// What to say above the form, unless the fault ends the attempt.
    async fn problem(&self, fault: &Fault, wrong: &'static str) -> Result<Option<Problem>> {
        let problem = match fault {
            _ if self.attempt.is_test => return Ok(None),
            Fault::Wrong(_) => (StatusCode::UNPROCESSABLE_ENTITY, wrong),
            Fault::Unreachable(_) => (StatusCode::SERVICE_UNAVAILABLE, "sso-unreachable"),
            _ => return Ok(None),
        };
        self.identity.note_failure(&self.connection, fault).await.map(|()| Some(problem))
    }
}

const THROTTLED: Problem = (StatusCode::TOO_MANY_REQUESTS, "login-throttled");

pub fn form(
    passage: &Passage,
    attempt: &str,
    given: &Credentials,
    problem: Option<Problem>,
) -> Result<Response> {
    let domain = match &passage.connection.spec.protocol {
        Protocol::Keystone(own) if own.show_domain => {
            Some(given.domain.as_deref().unwrap_or(&own.domain))
        }
        _ => None,
    };
    let journey = &passage.journey;
    let is_only_way =
        passage.attempt.is_test || journey.request.as_ref().is_some_and(|r| r.connection.is_some());
    let title = &passage.words("sso-sign-in");
    let page = PasswordPage {
        browser: &passage.browser,
        title,
        attempt,
        username: &given.username,
        domain,
        error: problem.map(|(_, key)| passage.words(key)),
        back: (!is_only_way).then(|| journey.route("/login", None)),
    };
    passage.show(title, &page, problem)
}

fn code_form(passage: &Passage, attempt: &str, problem: Option<Problem>) -> Result<Response> {
    let page = CodePage {
        browser: &passage.browser,
        attempt,
        error: problem.map(|(_, key)| passage.words(key)),
    };
    passage.show(&passage.words("code-title"), &page, problem)
}

pub async fn submit(
    State(identity): State<Identity>,
    browser: Browser,
    Form(Fields { attempt, credentials, .. }): Form<Fields>,
) -> Result<Response> {
    let (passage, stage) = Passage::resume(identity, browser, &attempt).await?;
    let Stage::Password = stage else { return Err(passage.expired()) };
    let Passage { identity, browser, connection, .. } = &passage;
    let verdict = identity.check_upstream_password(browser, connection, &credentials).await?;
    go_on(passage, &attempt, &credentials, verdict).await
}

/// The attempt stays, so that the back button leads to a form that works.
pub async fn go_on(
    passage: Passage,
    attempt: &str,
    given: &Credentials,
    verdict: Verdict<Progress>,
) -> Result<Response> {
    match verdict {
        Verdict::Right(Progress::Done(who)) => passage.conclude(Ok(who)).await,
        Verdict::Right(Progress::NeedsCode(receipt)) => code_form(
            &passage,
            &passage.attempt.wait(&passage.identity.cx, Stage::Code(receipt)).await?,
            None,
        ),
        Verdict::Throttled => form(&passage, attempt, given, Some(THROTTLED)),
        Verdict::Refused(fault) => match passage.problem(&fault, "sso-wrong").await? {
            Some(problem) => form(&passage, attempt, given, Some(problem)),
            None => passage.conclude(Err(fault)).await,
        },
    }
}

pub async fn submit_code(
    State(identity): State<Identity>,
    browser: Browser,
    Form(Fields { attempt, code, .. }): Form<Fields>,
) -> Result<Response> {
    let (passage, stage) = Passage::resume(identity, browser, &attempt).await?;
    let Stage::Code(receipt) = stage else { return Err(passage.expired()) };
    match passage.identity.check_upstream_code(&passage.connection, &receipt, &code).await? {
        Verdict::Right(who) => {
            passage.spend(&attempt).await?;
            passage.conclude(Ok(who)).await
        }
        Verdict::Throttled => code_form(&passage, &attempt, Some(THROTTLED)),
        Verdict::Refused(fault) => match passage.problem(&fault, "code-wrong").await? {
            Some(problem) => code_form(&passage, &attempt, Some(problem)),
            None => passage.conclude(Err(fault)).await,
        },
    }
}
