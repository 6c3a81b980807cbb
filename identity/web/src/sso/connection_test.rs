//! A test sign-in, which shows what a provider sends and signs nobody in.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};
use identity_admin::connections::test_link::open_test_link;
use identity_authn::login_flow::LoginFlowFields;
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections::{Connection, TestResult};
use identity_records::link_errors::link_gone;
use serde::Deserialize;

use crate::Web;
use crate::sso::SsoFlow;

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
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Fields { token }): Query<Fields>,
) -> Result<Response> {
    let connection = open_test_link(&web.cx, &token).await?;
    let connection = connection.ok_or_else(|| link_gone(browser.locale))?;
    SsoFlow::new(web, browser, connection, LoginFlowFields::default(), true).await?.depart("").await
}

pub async fn report(
    sso: &SsoFlow,
    outcome: Result<ExternalIdentity, ProviderError>,
) -> Result<Response> {
    let SsoFlow { web, browser, connection, .. } = sso;
    let result = web.authn.record_test(connection, outcome).await?;
    let title = &browser.locale.t(if result.error.is_some() {
        Message::SsoTestFailed
    } else {
        Message::SsoTestPassed
    });
    let place = match (connection.tenant_id, web.authn.console_admin(browser).await?) {
        (Some(tenant), None) => format!("/portal/{tenant}"),
        (Some(tenant), Some(_)) => format!("/console/tenants/{tenant}"),
        (None, _) => "/console".to_owned(),
    };
    let settings = format!("{place}/sso/{}", connection.id);
    let page = ResultPage { browser, title, connection, result: &result, settings };
    View::bare(title, &page)?.show(browser)
}
