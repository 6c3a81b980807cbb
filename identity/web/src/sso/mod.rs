//! Single sign-on: sends a browser to an identity provider, and handles the result.
//!
//! OIDC and SAML providers have their own sign-in pages, and answer at the routes in
//! `callbacks.rs`. LDAP and Keystone are "directories": Tenantry asks for the password itself, in
//! `password.rs`.
//!
//! Between requests, the progress is stored as an `SsoAttempt` that a random token identifies. Only
//! the browser that started an attempt can resume it, and each handler checks that the attempt is
//! at the stage that the handler serves.

mod callbacks;
mod connection_test;
mod link;
mod password;

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};
use identity_authn::federation::account_linking::LinkOutcome;
use identity_authn::federation::attempt::{SsoAttempt, SsoStage};
use identity_authn::federation::directory_login::{Credentials, DirectoryCheck};
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_connectors::{ExternalIdentity, ProviderError, ProviderRedirect};
use identity_records::accounts::login_area::LoginArea;
use identity_records::connections;
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use identity_records::link_errors::expired;
use serde::Deserialize;

use crate::Web;
use crate::client_redirect::auto_post;

/// Returns the routes under `/sso`.
pub fn routes() -> Router<Arc<Web>> {
    Router::new()
        .route("/sso/{tenant_id}/{connection}/callback", get(callbacks::callback))
        .route("/sso/{tenant_id}/{connection}/acs", post(callbacks::consume_assertion))
        .route("/sso/{tenant_id}/{connection}/metadata", get(callbacks::metadata))
        .route("/sso/resume", get(callbacks::resume))
        .route("/sso/password", post(password::submit))
        .route("/sso/code", post(password::submit_code))
        .route("/sso/link", post(link::submit))
        .route("/sso/test", get(connection_test::start))
}

/// One browser's sign-in through one SSO connection.
struct SsoFlow {
    web: Arc<Web>,
    browser: Browser,
    connection: Connection,
    flow: LoginFlow,
    attempt: SsoAttempt,
}

/// What an SSO flow is for.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    SignIn,
    /// An admin is testing the connection. The flow ends in a report, and starts no session.
    ConnectionTest,
}

/// Whether a directory accepted a password. Both variants hold the page to show next.
pub enum DirectoryLogin {
    Accepted(Response),
    /// The password was wrong, the attempt was rate limited, or the directory failed.
    NotAccepted(Response),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    /// The connection's name. It is optional if the flow has only one connection.
    connection: Option<String>,
}

#[derive(Template)]
#[template(path = "sso/failed.html")]
struct FailedPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    summary: String,
    cause: Option<&'a ProviderError>,
    back_route: String,
}

/// `GET /login/sso`: starts SSO if exactly one connection matches, and otherwise goes to `/login`.
pub async fn start(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    mut browser: Browser,
    Query(fields): Query<Fields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, area, fields.flow).await?;
    let mut offered = web.authn.connections_for_flow(&flow).await?;
    offered.retain(|connection| {
        fields.connection.as_ref().is_none_or(|name| connection.name == *name)
    });
    match <[Connection; 1]>::try_from(offered) {
        Ok([connection]) => web.start_sso(browser, flow.fields, connection, "").await,
        Err(_) => Ok(flow.redirect_to(&browser, "/login", None)),
    }
}

impl Web {
    /// Starts a sign-in through `connection`. `login_hint` is the email or username that the person
    /// has typed, and may be empty.
    pub(crate) async fn start_sso(
        self: &Arc<Self>,
        browser: Browser,
        fields: LoginFlowFields,
        connection: Connection,
        login_hint: &str,
    ) -> Result<Response> {
        let sso = SsoFlow::new(self.clone(), browser, connection, fields, Purpose::SignIn).await?;
        sso.begin(login_hint).await
    }

    /// Checks credentials from Tenantry's own sign-in form against a directory.
    pub(crate) async fn log_in_with_directory(
        self: &Arc<Self>,
        browser: Browser,
        fields: LoginFlowFields,
        connection: Connection,
        credentials: Credentials,
    ) -> Result<DirectoryLogin> {
        let sso = SsoFlow::new(self.clone(), browser, connection, fields, Purpose::SignIn).await?;
        let token = sso.attempt.save(&self.cx, SsoStage::Password).await?;
        let check = self
            .authn
            .check_directory_password(&sso.browser, &sso.connection, &credentials)
            .await?;
        let is_accepted = matches!(check, DirectoryCheck::Correct(_));

        let response = password::handle_password_check(sso, &token, &credentials, check).await?;
        if is_accepted {
            Ok(DirectoryLogin::Accepted(response))
        } else {
            Ok(DirectoryLogin::NotAccepted(response))
        }
    }
}

impl SsoFlow {
    /// Prepares an attempt without storing it. A tenant's connection fixes the flow's workspace.
    async fn new(
        web: Arc<Web>,
        mut browser: Browser,
        connection: Connection,
        mut fields: LoginFlowFields,
        purpose: Purpose,
    ) -> Result<Self> {
        if let Some(tenant) = connection.tenant_id {
            fields.workspace = Some(tenants::find(&web.cx.db, tenant).await?.slug.to_string());
        }
        let flow = web.authn.resume_flow(&mut browser, connection.area(), fields.clone()).await?;
        let attempt = SsoAttempt {
            connection: connection.id,
            browser: Some(browser.csrf.clone()),
            flow: fields,
            is_test: purpose == Purpose::ConnectionTest,
        };
        Ok(Self { web, browser, connection, flow, attempt })
    }

    /// Loads the attempt that `token` identifies, if this browser started it.
    async fn resume(web: Arc<Web>, browser: Browser, token: &str) -> Result<(Self, SsoStage)> {
        let cx = &web.cx;
        let Some((attempt, stage)) = SsoAttempt::find(cx, token).await? else {
            return Err(expired(browser.locale));
        };
        if !attempt.belongs_to_browser(&browser) {
            return Err(expired(browser.locale));
        }
        let Some(connection) = connections::store::get(cx, &cx.db, attempt.connection).await?
        else {
            return Err(expired(browser.locale));
        };

        let purpose = if attempt.is_test { Purpose::ConnectionTest } else { Purpose::SignIn };
        let sso = Self::new(web, browser, connection, attempt.flow, purpose).await?;
        Ok((sso, stage))
    }

    /// Makes `token` unusable. If several requests present the same token, only one succeeds.
    async fn consume_attempt(&self, token: &str) -> Result<()> {
        let is_first_use = SsoAttempt::end(&self.web.cx, token).await?;
        if is_first_use { Ok(()) } else { Err(self.expired_error()) }
    }

    fn expired_error(&self) -> foundation::Error {
        expired(self.browser.locale)
    }

    /// Stores the attempt, and sends the browser to the provider or to a directory's password form.
    async fn begin(self, typed_name: &str) -> Result<Response> {
        let Self { web, connection, flow, attempt, .. } = &self;
        let request = flow.request.as_ref();
        let login_hint = if typed_name.is_empty() {
            request.and_then(|request| request.login_hint.as_deref()).unwrap_or_default()
        } else {
            typed_name
        };
        let force_login = request.is_some_and(|request| request.signed_in_after.is_some());

        let state = foundation::secrets::random_token();
        let started = web.authn.begin_sso(connection, &state, login_hint, force_login).await;
        let (provider_redirect, stage) = match started {
            Ok(started) => started,
            Err(error) => return self.finish(Err(error)).await,
        };
        attempt.save_with_token(&web.cx, &state, stage).await?;

        match provider_redirect {
            Some(ProviderRedirect::Redirect(url)) => Ok(self.browser.redirect_to_url(&url)),
            Some(ProviderRedirect::Post { action, fields }) => {
                let fields: Vec<_> =
                    fields.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
                auto_post(&self.browser, Message::Continue, &action, &fields)
            }
            None => self.directory_form(&state, login_hint),
        }
    }

    /// Shows a directory's password form, with `login_hint` as the username if it can be one.
    fn directory_form(&self, token: &str, login_hint: &str) -> Result<Response> {
        // Keystone identifies users by name, so an email is not a useful username there.
        let accepts_email = matches!(self.connection.spec.protocol, Protocol::Ldap(_));
        let username = if accepts_email || !login_hint.contains('@') { login_hint } else { "" };
        let credentials = Credentials { username: username.to_owned(), ..Credentials::default() };
        password::form(self, token, &credentials, None)
    }

    /// Handles the provider's final result: reports a test, links the account, or shows the error.
    async fn finish(self, outcome: Result<ExternalIdentity, ProviderError>) -> Result<Response> {
        if self.attempt.is_test {
            return connection_test::report(&self, outcome).await;
        }
        match outcome {
            Ok(identity) => {
                let link_outcome =
                    self.web.authn.link_account(&self.connection, &identity, None).await?;
                self.handle_link_outcome(identity, link_outcome).await
            }
            Err(error) => {
                self.web.authn.record_provider_error(&self.connection, &error).await?;
                self.failure_page(&error)
            }
        }
    }

    /// Signs in to the linked account, or first asks for the password of an existing account.
    async fn handle_link_outcome(
        self,
        identity: ExternalIdentity,
        link_outcome: LinkOutcome,
    ) -> Result<Response> {
        let (account, auth) = match link_outcome {
            LinkOutcome::Linked(account, auth) => (account, auth),
            LinkOutcome::NeedsPassword(account) => {
                return link::ask_for_password(&self, identity, &account).await;
            }
            LinkOutcome::Rejected(error) => return self.failure_page(&error),
        };
        let Self { web, browser, mut flow, .. } = self;
        // A person with no other destination goes on to the workspace's application.
        if flow.fields.next.is_none() && flow.tenant.is_some() {
            flow.fields.next = Some(format!("/open?workspace={}", flow.workspace()));
        }
        web.log_in_and_continue(browser, &flow, &account, auth).await
    }

    /// Shows that the sign-in failed. The page does not say which server was unreachable or why:
    /// admins find that in the audit log.
    fn failure_page(&self, error: &ProviderError) -> Result<Response> {
        let browser = &self.browser;
        let provider = self.connection.label();
        let (status, summary, cause) = match error {
            ProviderError::Unreachable(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, Message::sso_unreachable(provider), None)
            }
            ProviderError::Failed(_) if self.connection.is_directory() => {
                (StatusCode::SERVICE_UNAVAILABLE, Message::sso_failed(provider), Some(error))
            }
            ProviderError::Wrong(_) => (StatusCode::FORBIDDEN, Message::sso_failed(provider), None),
            _ => (StatusCode::FORBIDDEN, Message::sso_failed(provider), Some(error)),
        };

        let title = &browser.locale.t(Message::SsoFailedTitle);
        let summary = browser.locale.t(summary);
        let page = FailedPage {
            browser,
            title,
            summary,
            cause,
            back_route: self.flow.route("/login", None),
        };
        View::card(title, &page)?.status(status).show(browser)
    }
}
