//! Tests an SSO connection: shows what the provider sends, without signing anyone in.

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
use crate::sso::{Purpose, SsoFlow};

#[derive(Template)]
#[template(path = "sso/test.html")]
struct ResultPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    connection: &'a Connection,
    result: &'a TestResult,
    /// The page on which the connection is configured.
    settings_route: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    token: String,
}

/// `GET /sso/test`: starts a test from the link that an admin was given.
pub async fn start(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Fields { token }): Query<Fields>,
) -> Result<Response> {
    let connection = open_test_link(&web.cx, &token).await?;
    let connection = connection.ok_or_else(|| link_gone(browser.locale))?;
    let fields = LoginFlowFields::default();
    let sso = SsoFlow::new(web, browser, connection, fields, Purpose::ConnectionTest).await?;
    sso.begin("").await
}

/// Stores the result of the test, and shows it.
pub(super) async fn report(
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

    // A system admin goes back to the console, and a tenant's admin to the portal.
    let admin_route = match (connection.tenant_id, web.authn.console_admin(browser).await?) {
        (Some(tenant), None) => format!("/portal/{tenant}"),
        (Some(tenant), Some(_)) => format!("/console/tenants/{tenant}"),
        (None, _) => "/console".to_owned(),
    };
    let settings_route = format!("{admin_route}/sso/{}", connection.id);
    let page = ResultPage { browser, title, connection, result: &result, settings_route };
    View::bare(title, &page)?.show(browser)
}
