//! A browser's way to a provider and back.

mod link;
mod password;
mod returns;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use foundation::Result;
use foundation::http::Query;
use foundation::pages::{Browser, View};
use serde::Deserialize;

use super::attempt::{Attempt, Stage};
use super::connectors::{Departure, ExternalIdentity};
use super::{Admission, Connection, Credentials, Fault, Protocol, store, trial};
use crate::Identity;
use crate::oauth::{Journey, JourneyFields, auto_post, expired};
use crate::sign_in::Door;

pub fn routes() -> Router<Identity> {
    Router::new()
        .route("/sso/{tenant_id}/{connection}/callback", get(returns::callback))
        .route("/sso/{tenant_id}/{connection}/acs", post(returns::consume_assertion))
        .route("/sso/{tenant_id}/{connection}/metadata", get(returns::metadata))
        .route("/sso/resume", get(returns::resume))
        .route("/sso/password", post(password::submit))
        .route("/sso/code", post(password::submit_code))
        .route("/sso/link", post(link::submit))
        .route("/sso/test", get(trial::start))
}

pub fn door_routes() -> Router<Identity> {
    Router::new().route("/login/sso", get(start))
}

/// A browser on its way through one connection.
pub(super) struct Passage {
    pub identity: Identity,
    pub browser: Browser,
    pub connection: Connection,
    journey: Journey,
    attempt: Attempt,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    #[serde(flatten)]
    journey: JourneyFields,
    /// It may be left out where there is only one.
    connection: Option<String>,
}

#[derive(Template)]
#[template(path = "sso/failed.html")]
struct FailedPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    lead: String,
    cause: Option<&'a Fault>,
    back: String,
}

async fn start(
    State(identity): State<Identity>,
    Extension(door): Extension<Door>,
    mut browser: Browser,
    Query(fields): Query<Fields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, door, fields.journey).await?;
    let mut offered = identity.connections_on(&journey).await?;
    offered.retain(|one| fields.connection.as_ref().is_none_or(|name| one.name == *name));
    match <[Connection; 1]>::try_from(offered) {
        Ok([connection]) => identity.go_upstream(browser, journey.fields, connection, "").await,
        Err(_) => Ok(journey.visit(&browser, "/login", None)),
    }
}

impl Identity {
    /// The connections that can bring this journey to its end.
    pub(crate) async fn connections_on(&self, journey: &Journey) -> Result<Vec<Connection>> {
        if journey.door == Door::Users && journey.tenant.is_none() {
            return Ok(Vec::new());
        }
        let asked_for = journey.request.as_ref().and_then(|request| request.connection);
        let mut all = self.usable_connections(&self.cx.db, journey.tenant.as_ref()).await?;
        all.retain(|connection| asked_for.is_none_or(|id| id == connection.id));
        Ok(all)
    }

    /// `hint` is what the person has typed as their name.
    pub(crate) async fn go_upstream(
        &self,
        browser: Browser,
        fields: JourneyFields,
        connection: Connection,
        hint: &str,
    ) -> Result<Response> {
        Passage::new(self.clone(), browser, connection, fields, false).await?.depart(hint).await
    }

    /// Tries at a directory what the person has typed into our own form, and says if it was right.
    pub(crate) async fn pass_password_on(
        &self,
        browser: Browser,
        fields: JourneyFields,
        connection: Connection,
        given: Credentials,
    ) -> Result<(Response, bool)> {
        let passage = Passage::new(self.clone(), browser, connection, fields, false).await?;
        let token = passage.attempt.wait(&self.cx, Stage::Password).await?;
        let verdict =
            self.check_upstream_password(&passage.browser, &passage.connection, &given).await?;
        let was_right = matches!(verdict, super::Verdict::Right(_));
        Ok((password::go_on(passage, &token, &given, verdict).await?, was_right))
    }
}

impl Passage {
    pub async fn new(
        identity: Identity,
        mut browser: Browser,
        connection: Connection,
        mut fields: JourneyFields,
        is_test: bool,
    ) -> Result<Self> {
        if let Some(tenant) = connection.tenant_id {
            fields.workspace = Some(tenants::find(&identity.cx.db, tenant).await?.slug.to_string());
        }
        let journey =
            identity.resume_journey(&mut browser, connection.door(), fields.clone()).await?;
        let attempt = Attempt {
            connection: connection.id,
            browser: Some(browser.csrf.clone()),
            journey: fields,
            is_test,
        };
        Ok(Self { identity, browser, connection, journey, attempt })
    }

    /// Goes on with the attempt that `token` names, if it is this browser's.
    async fn resume(identity: Identity, browser: Browser, token: &str) -> Result<(Self, Stage)> {
        let (cx, locale) = (&identity.cx, browser.locale);
        let found = Attempt::find(cx, token).await?.filter(|(attempt, _)| attempt.is_of(&browser));
        let (attempt, stage) = found.ok_or_else(|| expired(locale))?;
        let connection =
            store::get(cx, &cx.db, attempt.connection).await?.ok_or_else(|| expired(locale))?;
        Ok((
            Self::new(identity, browser, connection, attempt.journey, attempt.is_test).await?,
            stage,
        ))
    }

    /// Ends the stage that `token` names. It fails for all but one of the requests that try.
    async fn spend(&self, token: &str) -> Result<()> {
        let is_ours = Attempt::end(&self.identity.cx, token).await?;
        is_ours.then_some(()).ok_or_else(|| self.expired())
    }

    fn expired(&self) -> foundation::Error {
        expired(self.browser.locale)
    }

    pub async fn depart(self, hint: &str) -> Result<Response> {
        let Self { identity, connection, journey, attempt, .. } = &self;
        let request = journey.request.as_ref();
        let hint = request
            .and_then(|r| r.login_hint.as_deref())
            .filter(|_| hint.is_empty())
            .unwrap_or(hint);
        let force = request.is_some_and(|request| request.signed_in_after.is_some());
        let state = foundation::secrets::random_token();
        let begun = async {
            let call = &identity.call(connection)?;
            Ok(match (&connection.spec.protocol, &connection.spec.saml_key) {
                (Protocol::Oidc(oidc), _) => {
                    let hint = Some(hint).filter(|hint| !hint.is_empty());
                    let (departure, pending) = oidc.begin(call, &state, hint, force).await?;
                    (Some(departure), Stage::Callback(pending))
                }
                (Protocol::Saml(saml), Some(key)) => {
                    let (departure, request) = saml.begin(call, key, &state, force).await?;
                    (Some(departure), Stage::Assertion(request))
                }
                _ => (None, Stage::Password),
            })
        };
        let (departure, stage) = match begun.await {
            Ok(begun) => begun,
            Err(fault) => return self.conclude(Err(fault)).await,
        };
        attempt.wait_as(&identity.cx, &state, stage).await?;
        match departure {
            Some(Departure::Redirect(url)) => Ok(self.browser.leave_for(&url)),
            Some(Departure::Post { action, fields }) => {
                let fields: Vec<_> = fields.iter().map(|(n, v)| (n.as_str(), v.as_str())).collect();
                auto_post(&self.browser, "continue", &action, &fields)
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

    async fn conclude(self, outcome: Result<ExternalIdentity, Fault>) -> Result<Response> {
        match outcome {
            outcome if self.attempt.is_test => trial::report(&self, outcome).await,
            Ok(who) => {
                let admission = self.identity.admit(&self.connection, &who, None).await?;
                self.arrive(who, admission).await
            }
            Err(fault) => {
                self.identity.note_failure(&self.connection, &fault).await?;
                self.explain(&fault)
            }
        }
    }

    async fn arrive(self, who: ExternalIdentity, admission: Admission) -> Result<Response> {
        let (account, proof) = match admission {
            Admission::In(account, proof) => (account, proof),
            Admission::NeedsProof(account) => return link::ask(&self, who, &account).await,
            Admission::Refused(fault) => return self.explain(&fault),
        };
        let Self { identity, browser, mut journey, .. } = self;
        if journey.fields.next.is_none() && journey.tenant.is_some() {
            journey.fields.next = Some(format!("/open?workspace={}", journey.workspace()));
        }
        identity.enter(browser, &journey, &account, proof).await
    }

    /// What could not be reached, and why, is for admins: it is in the audit log.
    fn explain(&self, fault: &Fault) -> Result<Response> {
        let (browser, provider) = (&self.browser, self.connection.label());
        let (status, lead, cause) = match fault {
            Fault::Unreachable(_) => (StatusCode::SERVICE_UNAVAILABLE, "sso-unreachable", None),
            Fault::Failed(_) if self.connection.is_directory() => {
                (StatusCode::SERVICE_UNAVAILABLE, "sso-failed", Some(fault))
            }
            Fault::Wrong(_) => (StatusCode::FORBIDDEN, "sso-failed", None),
            _ => (StatusCode::FORBIDDEN, "sso-failed", Some(fault)),
        };
        let (title, lead) = (
            &browser.locale.t("sso-failed-title"),
            browser.locale.with(lead, "provider", provider),
        );
        let page =
            FailedPage { browser, title, lead, cause, back: self.journey.route("/login", None) };
        View::card(title, &page)?.status(status).show(browser)
    }
}
