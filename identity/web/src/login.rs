//! The sign-in page of tenants' users.

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use identity_authn::credentials::{LoginError, PasswordAttempt};
use identity_authn::factors::passkeys::PasskeyCeremony;
use identity_authn::federation::directory_login::Credentials;
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_records::accounts::login_area::LoginArea;
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use identity_records::{clients, members};
use identity_sessions::session::Session;
use serde::Deserialize;
use tenants::{Suspension, Tenant};

use crate::Web;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    email: String,
    password: String,
    /// The button for single sign-on.
    sso: Option<String>,
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    flow: &'a LoginFlow,
    email: &'a str,
    refusal: Option<LoginError>,
    passkey: Option<PasskeyCeremony>,
    connections: Vec<Connection>,
    is_enforced: bool,
    /// The application has named a connection.
    is_only_upstream: bool,
    /// An address or a workspace may lead to a connection.
    finds_connection: bool,
    offers_signup: bool,
}

#[derive(Template)]
#[template(path = "signed_in.html")]
struct SignedInPage<'a> {
    browser: &'a Browser,
    email: &'a str,
    /// Each workspace's name and application.
    links: Vec<(String, String)>,
    /// The tenants whose portal is open to them.
    administered: Vec<&'a Tenant>,
}

pub async fn show(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    let is_asked_for = flow.fields.next.is_some() || flow.fields.workspace.is_some();
    if flow.request.is_none()
        && !is_asked_for
        && let Some(session) = web.authn.finished_session(&browser, LoginArea::Users).await?
    {
        return signed_in(&web, &browser, &session).await;
    }
    let hint = flow.request.as_ref().and_then(|request| request.login_hint.as_deref());
    form(&web, &browser, &flow, hint.unwrap_or_default(), None).await
}

pub async fn submit(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(Fields { flow, email, password, sso }): Form<Fields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, flow).await?;
    let (refusal, failed_login) = match (&sso, password.is_empty()) {
        (Some(_), _) => (LoginError::NoConnection, None),
        (None, true) => (LoginError::Wrong, None),
        (None, false) => {
            match web.authn.try_password(&browser, flow.scope(), &email, &password).await? {
                PasswordAttempt::Correct(account, auth) => {
                    return web.enter(browser, &flow, &account, auth).await;
                }
                PasswordAttempt::RateLimited => (LoginError::RateLimited, None),
                PasswordAttempt::Wrong(failed_login) => (LoginError::Wrong, Some(failed_login)),
            }
        }
    };
    // The same whether or not the address has an account here.
    let (db, routed) = (&web.cx.db, web.authn.connection_for(&email, flow.tenant.as_ref()).await?);
    let routed = match (failed_login, routed) {
        // Only a password that we have seen not to be ours goes on.
        (Some(failed_login), Some((_, connection)))
            if matches!(connection.spec.protocol, Protocol::Ldap(_)) =>
        {
            let given = Credentials { username: email, password, domain: None };
            let (page, was_right) =
                web.pass_password_on(browser, flow.fields, connection, given).await?;
            return if was_right {
                failed_login.discard(db).await
            } else {
                failed_login.record(db).await
            }
            .map(|()| page);
        }
        (Some(failed_login), routed) => failed_login.record(db).await.map(|()| routed)?,
        (None, routed) => routed,
    };
    match routed {
        Some((_, connection)) => web.start_sso(browser, flow.fields, connection, &email).await,
        None if sso.is_some() && !web.authn.connections_for_flow(&flow).await?.is_empty() => {
            Ok(flow.redirect_to(&browser, "/login/sso", None))
        }
        None => form(&web, &browser, &flow, &email, Some(refusal)).await,
    }
}

/// Leads to a workspace's application, if the config says where that is.
pub async fn open_application(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    let home = match flow.tenant.filter(Tenant::is_active) {
        Some(tenant) => clients::home_url_of(&web.cx.db, &tenant).await?,
        None => None,
    };
    Ok(home.map_or_else(|| browser.redirect("/login"), |home| browser.leave_for(&home)))
}

pub async fn sign_out(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    mut browser: Browser,
    _: Form,
) -> Result<Response> {
    web.authn.log_out(&mut browser, area).await?;
    Ok(browser.redirect(&area.route("/login")))
}

async fn form(
    web: &Web,
    browser: &Browser,
    flow: &LoginFlow,
    email: &str,
    refusal: Option<LoginError>,
) -> Result<Response> {
    let title = match flow.fixed_tenant() {
        Some(tenant) => browser.locale.t(Message::login_to(&tenant.name)),
        None => browser.locale.t(Message::LoginTitle),
    };
    let passkey = PasskeyCeremony::for_sign_in(&web.cx, browser)?;
    let connections = web.authn.connections_for_flow(flow).await?;
    let has_any = !connections.is_empty();
    let is_enforced = match &flow.tenant {
        Some(tenant) if has_any => web.records.policy_of(&web.cx.db, tenant).await?.sso_enforced,
        _ => false,
    };
    let is_offered = web.records.tiers.iter().any(|(_, tier)| tier.auth.sso);
    let page = LoginPage {
        browser,
        title: &title,
        flow,
        email,
        refusal,
        passkey,
        connections,
        is_enforced,
        is_only_upstream: has_any && flow.request.as_ref().is_some_and(|r| r.connection.is_some()),
        offers_signup: web.offers_signup && flow.tenant.is_none(),
        finds_connection: is_offered && !has_any && flow.fixed_tenant().is_none(),
    };
    let status = refusal.map_or(StatusCode::OK, LoginError::status);
    View::card(&title, &page)?.status(status).leaving_site().show(browser)
}

async fn signed_in(web: &Web, browser: &Browser, session: &Session) -> Result<Response> {
    let home = clients::home_url(&web.cx.db).await?;
    let own = members::store::tenants_administered_by(&web.cx.db, session.account.id).await?;
    let link = |tenant: &Tenant| match tenant.suspensions.contains(&Suspension::NonPayment) {
        true => own
            .contains(&tenant.id)
            .then(|| browser.url_of(&format!("/portal/billing?tenant={}", tenant.slug))),
        false => Some(home.as_ref().filter(|_| tenant.is_active())?.for_tenant(&tenant.slug)),
    };
    let tenants = web.authn.tenants_of_session(session).await?;
    let links = tenants.iter().filter_map(|t| Some((t.name.clone(), link(t)?))).collect();
    let administered = tenants.iter().filter(|t| t.is_active() && own.contains(&t.id)).collect();
    let page = SignedInPage { browser, email: &session.account.label, links, administered };
    View::card(browser.locale.t(Message::SignedInTitle), &page)?.show(browser)
}
