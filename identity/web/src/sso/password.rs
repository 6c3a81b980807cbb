//! The forms for a directory (LDAP or Keystone): its password, and Keystone's one-time code.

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

/// An error that is shown on the form, so that the person can try again.
pub(super) struct FormError {
    status: StatusCode,
    text: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    /// The token of the stored `SsoAttempt`.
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
    /// The Keystone domain, if the connection lets the person change it.
    domain: Option<&'a str>,
    error: Option<String>,
    /// The sign-in page, if the person may choose another way to sign in.
    back_route: Option<String>,
}

#[derive(Template)]
#[template(path = "sso/code.html")]
struct CodePage<'a> {
    browser: &'a Browser,
    attempt: &'a str,
    error: Option<String>,
}

impl SsoFlow {
    fn render(
        &self,
        title: &str,
        page: &impl Template,
        error: Option<FormError>,
    ) -> Result<Response> {
        let status = error.map_or(StatusCode::OK, |error| error.status);
        View::card(title, page)?.status(status).allow_external_redirect().show(&self.browser)
    }

    fn rate_limited(&self) -> FormError {
        let text = self.browser.locale.t(Message::LoginThrottled);
        FormError { status: StatusCode::TOO_MANY_REQUESTS, text }
    }

    /// Records an error after which the person may try again, and returns what the form should
    /// say. Any other error, and every error in a connection test, is left for `finish` to report.
    async fn triage(&self, error: &ProviderError, wrong_input: Message) -> Result<Triage> {
        if self.attempt.is_test {
            return Ok(Triage::EndAttempt);
        }
        let locale = self.browser.locale;
        let form_error = match error {
            ProviderError::Wrong(_) => {
                FormError { status: StatusCode::UNPROCESSABLE_ENTITY, text: locale.t(wrong_input) }
            }
            ProviderError::Unreachable(_) => FormError {
                status: StatusCode::SERVICE_UNAVAILABLE,
                text: locale.t(Message::sso_unreachable(self.connection.label())),
            },
            _ => return Ok(Triage::EndAttempt),
        };
        self.web.authn.record_provider_error(&self.connection, error).await?;
        Ok(Triage::Retry(form_error))
    }
}

/// What to do after an error from the directory.
enum Triage {
    Retry(FormError),
    EndAttempt,
}

/// Renders the form for the directory's username and password.
pub(super) fn form(
    sso: &SsoFlow,
    attempt: &str,
    credentials: &Credentials,
    form_error: Option<FormError>,
) -> Result<Response> {
    let domain = match &sso.connection.spec.protocol {
        Protocol::Keystone(keystone) if keystone.show_domain => {
            Some(credentials.domain.as_deref().unwrap_or(&keystone.domain))
        }
        _ => None,
    };
    let flow = &sso.flow;
    let is_only_method =
        sso.attempt.is_test || flow.request.as_ref().is_some_and(|r| r.connection.is_some());
    let title = &sso.browser.locale.t(Message::sso_sign_in(sso.connection.label()));
    let page = PasswordPage {
        browser: &sso.browser,
        title,
        attempt,
        username: &credentials.username,
        domain,
        error: form_error.as_ref().map(|error| error.text.clone()),
        back_route: (!is_only_method).then(|| flow.route("/login", None)),
    };
    sso.render(title, &page, form_error)
}

fn code_form(sso: &SsoFlow, attempt: &str, form_error: Option<FormError>) -> Result<Response> {
    let page = CodePage {
        browser: &sso.browser,
        attempt,
        error: form_error.as_ref().map(|error| error.text.clone()),
    };
    sso.render(&sso.browser.locale.t(Message::CodeTitle), &page, form_error)
}

/// `POST /sso/password`: checks the username and password against the directory.
pub async fn submit(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { attempt, credentials, .. }): Form<Fields>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoStage::Password = stage else { return Err(sso.expired_error()) };
    let SsoFlow { web, browser, connection, .. } = &sso;
    let check = web.authn.check_directory_password(browser, connection, &credentials).await?;
    handle_password_check(sso, &attempt, &credentials, check).await
}

/// Shows the page that follows a password check. The attempt is not consumed, so the browser's back
/// button leads to a form that still works.
pub(super) async fn handle_password_check(
    sso: SsoFlow,
    attempt: &str,
    credentials: &Credentials,
    check: DirectoryCheck<PasswordOutcome>,
) -> Result<Response> {
    match check {
        DirectoryCheck::Correct(PasswordOutcome::Done(identity)) => sso.finish(Ok(identity)).await,
        DirectoryCheck::Correct(PasswordOutcome::NeedsCode(receipt)) => {
            let code_attempt = sso.attempt.save(&sso.web.cx, SsoStage::Code(receipt)).await?;
            code_form(&sso, &code_attempt, None)
        }
        DirectoryCheck::RateLimited => form(&sso, attempt, credentials, Some(sso.rate_limited())),
        DirectoryCheck::Rejected(error) => match sso.triage(&error, Message::SsoWrong).await? {
            Triage::Retry(form_error) => form(&sso, attempt, credentials, Some(form_error)),
            Triage::EndAttempt => sso.finish(Err(error)).await,
        },
    }
}

/// `POST /sso/code`: checks the one-time code that Keystone asked for after the password.
pub async fn submit_code(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { attempt, code, .. }): Form<Fields>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoStage::Code(receipt) = stage else { return Err(sso.expired_error()) };
    match sso.web.authn.check_directory_code(&sso.connection, &receipt, &code).await? {
        DirectoryCheck::Correct(identity) => {
            sso.consume_attempt(&attempt).await?;
            sso.finish(Ok(identity)).await
        }
        DirectoryCheck::RateLimited => code_form(&sso, &attempt, Some(sso.rate_limited())),
        DirectoryCheck::Rejected(error) => match sso.triage(&error, Message::CodeWrong).await? {
            Triage::Retry(form_error) => code_form(&sso, &attempt, Some(form_error)),
            Triage::EndAttempt => sso.finish(Err(error)).await,
        },
    }
}
