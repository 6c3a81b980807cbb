//! A test sign-in, which shows what a provider sends and signs nobody in.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use chrono::TimeDelta;
use foundation::http::Query;
use foundation::pages::{Browser, View};
use foundation::{Actor, DateTime, Result, TenantId, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::connectors::{ExternalIdentity, Fault};
use super::mapping::Profile;
use super::pages::Passage;
use super::{Connection, store};
use crate::Identity;
use crate::events::ConnectionTested;
use crate::oauth::JourneyFields;
use crate::recovery::links::gone;

const PURPOSE: &str = "test sign-in";
const LIFETIME: TimeDelta = TimeDelta::hours(1);
/// Of attributes, and of the values of each, that a result keeps.
const MAX_SHOWN: usize = 200;

#[derive(Serialize, ToSchema)]
pub struct TestLink {
    pub url: String,
    pub expires_at: DateTime,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct TestResult {
    pub at: DateTime,
    /// Why the person would not have been signed in.
    pub error: Option<String>,
    pub received: Option<ExternalIdentity>,
    pub user: Option<Profile>,
}

#[derive(Template)]
#[template(path = "sso/test.html")]
struct ResultPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    connection: &'a Connection,
    result: &'a TestResult,
    /// The page that the connection is set up on.
    settings: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    token: String,
}

pub async fn start(
    State(identity): State<Identity>,
    browser: Browser,
    Query(Fields { token }): Query<Fields>,
) -> Result<Response> {
    let cx = &identity.cx;
    let link = cx.data_key.open_text::<(Uuid, DateTime)>(PURPOSE, &token).ok();
    let (id, _) =
        link.filter(|(_, until)| cx.now() < *until).ok_or_else(|| gone(browser.locale))?;
    let connection = store::get(cx, &cx.db, id).await?.ok_or_else(|| gone(browser.locale))?;
    Passage::new(identity, browser, connection, JourneyFields::default(), true)
        .await?
        .depart("")
        .await
}

impl Identity {
    pub async fn test_link(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        reference: &str,
    ) -> Result<TestLink> {
        let (id, expires_at) =
            (self.connection(actor, owner, reference).await?.id, self.cx.now() + LIFETIME);
        let token = self.cx.data_key.seal_text(PURPOSE, &(id, expires_at))?;
        Ok(TestLink {
            url: self.cx.public_url.join(&format!("/sso/test?token={token}")),
            expires_at,
        })
    }
}

pub(super) async fn report(
    passage: &Passage,
    outcome: Result<ExternalIdentity, Fault>,
) -> Result<Response> {
    let Passage { identity, browser, connection, .. } = passage;
    let mapped = outcome.clone().and_then(|who| identity.profile_of(connection, &who));
    let result = TestResult {
        at: identity.cx.now(),
        error: mapped.as_ref().err().map(|fault| text::clip(&fault.to_string(), 1000)),
        received: outcome.ok().map(clipped),
        user: mapped.ok(),
    };
    let mut tx = identity.cx.db.begin().await?;
    store::save_test(&mut tx, connection.id, &result).await?;
    if result.error.is_none() {
        store::mark_proven(&mut tx, connection).await?;
    }
    let (tenant_id, error) = (connection.tenant_id, result.error.clone());
    tx.record(
        &Actor::System,
        ConnectionTested { tenant_id, connection: connection.name.clone(), error },
    )
    .await?;
    tx.commit().await?;
    let title = &browser.locale.t(if result.error.is_some() {
        "sso-test-failed"
    } else {
        "sso-test-passed"
    });
    let place = match (tenant_id, identity.console_admin(browser).await?) {
        (Some(tenant), None) => format!("/portal/{tenant}"),
        (Some(tenant), Some(_)) => format!("/console/tenants/{tenant}"),
        (None, _) => "/console".to_owned(),
    };
    let settings = format!("{place}/sso/{}", connection.id);
    let page = ResultPage { browser, title, connection, result: &result, settings };
    View::bare(title, &page)?.show(browser)
}

fn clipped(who: ExternalIdentity) -> ExternalIdentity {
    let clip = |text: &String| text::clip(text, 500);
    let attributes = (who.attributes.iter().take(MAX_SHOWN))
        .map(|(name, values)| (clip(name), values.iter().take(MAX_SHOWN).map(clip).collect()));
    let (issuer, subject) = (clip(&who.issuer), clip(&who.subject));
    ExternalIdentity { issuer, subject, attributes: attributes.collect(), handle: None, ..who }
}
