//! A browser's way to a provider and back.

pub mod callbacks;
pub mod connection_test;
pub mod link;
pub mod password;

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

/// A browser on its way through one connection.
pub struct SsoFlow {
    pub web: Arc<Web>,
    pub browser: Browser,
    pub connection: Connection,
    flow: LoginFlow,
    attempt: SsoAttempt,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    /// It may be left out where there is only one.
    connection: Option<String>,
}

#[derive(Template)]
#[template(path = "sso/failed.html")]
struct FailedPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    lead: String,
    cause: Option<&'a ProviderError>,
    back: String,
}

pub async fn start(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    mut browser: Browser,
    Query(fields): Query<Fields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, area, fields.flow).await?;
    let mut offered = web.authn.connections_for_flow(&flow).await?;
    offered.retain(|one| fields.connection.as_ref().is_none_or(|name| one.name == *name));
    match <[Connection; 1]>::try_from(offered) {
        Ok([connection]) => web.start_sso(browser, flow.fields, connection, "").await,
        Err(_) => Ok(flow.redirect_to(&browser, "/login", None)),
    }
}

impl Web {
    /// `hint` is what the person has typed as their name.
    pub async fn start_sso(
        self: &Arc<Self>,
        browser: Browser,
        fields: LoginFlowFields,
        connection: Connection,
        hint: &str,
    ) -> Result<Response> {
        SsoFlow::new(self.clone(), browser, connection, fields, false).await?.depart(hint).await
    }

    /// Tries at a directory what the person has typed into our own form, and says if it was right.
    pub async fn pass_password_on(
        self: &Arc<Self>,
        browser: Browser,
        fields: LoginFlowFields,
        connection: Connection,
        given: Credentials,
    ) -> Result<(Response, bool)> {
        let sso = SsoFlow::new(self.clone(), browser, connection, fields, false).await?;
        let token = sso.attempt.save(&self.cx, SsoStage::Password).await?;
        let verdict =
            self.authn.check_directory_password(&sso.browser, &sso.connection, &given).await?;
        let was_right = matches!(verdict, DirectoryCheck::Correct(_));
        Ok((password::go_on(sso, &token, &given, verdict).await?, was_right))
    }
}

impl SsoFlow {
    pub async fn new(
        web: Arc<Web>,
        mut browser: Browser,
        connection: Connection,
        mut fields: LoginFlowFields,
        is_test: bool,
    ) -> Result<Self> {
        if let Some(tenant) = connection.tenant_id {
            fields.workspace = Some(tenants::find(&web.cx.db, tenant).await?.slug.to_string());
        }
        let flow = web.authn.resume_flow(&mut browser, connection.area(), fields.clone()).await?;
        let attempt = SsoAttempt {
            connection: connection.id,
            browser: Some(browser.csrf.clone()),
            flow: fields,
            is_test,
        };
        Ok(Self { web, browser, connection, flow, attempt })
    }

    /// Goes on with the attempt that `token` names, if it is this browser's.
    async fn resume(web: Arc<Web>, browser: Browser, token: &str) -> Result<(Self, SsoStage)> {
        let (cx, locale) = (&web.cx, browser.locale);
        let found = SsoAttempt::find(cx, token)
            .await?
            .filter(|(attempt, _)| attempt.belongs_to_browser(&browser));
        let (attempt, stage) = found.ok_or_else(|| expired(locale))?;
        let connection = connections::store::get(cx, &cx.db, attempt.connection)
            .await?
            .ok_or_else(|| expired(locale))?;
        Ok((Self::new(web, browser, connection, attempt.flow, attempt.is_test).await?, stage))
    }

    /// Ends the stage that `token` names. It fails for all but one of the requests that try.
    async fn spend(&self, token: &str) -> Result<()> {
        let is_ours = SsoAttempt::end(&self.web.cx, token).await?;
        is_ours.then_some(()).ok_or_else(|| self.expired())
    }

    fn expired(&self) -> foundation::Error {
        expired(self.browser.locale)
    }

    pub async fn depart(self, hint: &str) -> Result<Response> {
        let Self { web, connection, flow, attempt, .. } = &self;
        let request = flow.request.as_ref();
        let hint = request
            .and_then(|r| r.login_hint.as_deref())
            .filter(|_| hint.is_empty())
            .unwrap_or(hint);
        let force = request.is_some_and(|request| request.signed_in_after.is_some());
        let state = foundation::secrets::random_token();
        let (departure, stage) = match web.authn.begin_sso(connection, &state, hint, force).await {
            Ok(begun) => begun,
            Err(error) => return self.conclude(Err(error)).await,
        };
        attempt.save_with_token(&web.cx, &state, stage).await?;
        match departure {
            Some(ProviderRedirect::Redirect(url)) => Ok(self.browser.leave_for(&url)),
            Some(ProviderRedirect::Post { action, fields }) => {
                let fields: Vec<_> = fields.iter().map(|(n, v)| (n.as_str(), v.as_str())).collect();
                auto_post(&self.browser, Message::Continue, &action, &fields)
            }
            None => {
                // Keystone knows its users by name, not by address.
                let fits =
                    !hint.contains('@') || matches!(connection.spec.protocol, Protocol::Ldap(_));
                let given = Credentials {
                    username: if fits { hint } else { "" }.to_owned(),
                    ..Credentials::default()
                };
                password::form(&self, &state, &given, None)
            }
        }
    }

    async fn conclude(self, outcome: Result<ExternalIdentity, ProviderError>) -> Result<Response> {
        match outcome {
            outcome if self.attempt.is_test => connection_test::report(&self, outcome).await,
            Ok(who) => {
                let admission = self.web.authn.link_account(&self.connection, &who, None).await?;
                self.arrive(who, admission).await
            }
            Err(error) => {
                self.web.authn.record_provider_error(&self.connection, &error).await?;
                self.explain(&error)
            }
        }
    }

    async fn arrive(self, who: ExternalIdentity, admission: LinkOutcome) -> Result<Response> {
        let (account, auth) = match admission {
            LinkOutcome::Linked(account, auth) => (account, auth),
            LinkOutcome::NeedsPassword(account) => return link::ask(&self, who, &account).await,
            LinkOutcome::Rejected(error) => return self.explain(&error),
        };
        let Self { web, browser, mut flow, .. } = self;
        if flow.fields.next.is_none() && flow.tenant.is_some() {
            flow.fields.next = Some(format!("/open?workspace={}", flow.workspace()));
        }
        web.enter(browser, &flow, &account, auth).await
    }

    /// What could not be reached, and why, is for admins: it is in the audit log.
    fn explain(&self, error: &ProviderError) -> Result<Response> {
        let (browser, provider) = (&self.browser, self.connection.label());
        let (status, lead, cause) = match error {
            ProviderError::Unreachable(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, Message::sso_unreachable(provider), None)
            }
            ProviderError::Failed(_) if self.connection.is_directory() => {
                (StatusCode::SERVICE_UNAVAILABLE, Message::sso_failed(provider), Some(error))
            }
            ProviderError::Wrong(_) => (StatusCode::FORBIDDEN, Message::sso_failed(provider), None),
            _ => (StatusCode::FORBIDDEN, Message::sso_failed(provider), Some(error)),
        };
        let (title, lead) = (&browser.locale.t(Message::SsoFailedTitle), browser.locale.t(lead));
        let page =
            FailedPage { browser, title, lead, cause, back: self.flow.route("/login", None) };
        View::card(title, &page)?.status(status).show(browser)
    }
}
