//! The sign-in page of tenants' users.

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::pages::{Browser, Form, View};
use serde::Deserialize;
use tenants::{Suspension, Tenant};

use super::credentials::Refusal;
use super::{Door, SignIn};
use crate::factors::passkeys::Ceremony;
use crate::federation::{Connection, Credentials, Protocol};
use crate::oauth::{Journey, JourneyFields};
use crate::{Identity, clients};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    journey: JourneyFields,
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
    journey: &'a Journey,
    email: &'a str,
    refusal: Option<Refusal>,
    passkey: Option<Ceremony>,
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
    State(identity): State<Identity>,
    mut browser: Browser,
    Query(fields): Query<JourneyFields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, Door::Users, fields).await?;
    let is_asked_for = journey.fields.next.is_some() || journey.fields.workspace.is_some();
    if journey.request.is_none()
        && !is_asked_for
        && let Some(sign_in) = identity.finished_sign_in(&browser, Door::Users).await?
    {
        return signed_in(&identity, &browser, &sign_in).await;
    }
    let hint = journey.request.as_ref().and_then(|request| request.login_hint.as_deref());
    form(&identity, &browser, &journey, hint.unwrap_or_default(), None).await
}

pub async fn submit(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(Fields { journey, email, password, sso }): Form<Fields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, Door::Users, journey).await?;
    let (refusal, miss) = match (&sso, password.is_empty()) {
        (Some(_), _) => (Refusal::NoConnection, None),
        (None, true) => (Refusal::Wrong, None),
        (None, false) => {
            match identity.try_password(&browser, journey.realm(), &email, &password).await? {
                Ok((account, proof)) => {
                    return identity.enter(browser, &journey, &account, proof).await;
                }
                Err(None) => (Refusal::Throttled, None),
                Err(miss) => (Refusal::Wrong, miss),
            }
        }
    };
    // The same whether or not the address has an account here.
    let (db, routed) =
        (&identity.cx.db, identity.connection_for(&email, journey.tenant.as_ref()).await?);
    let routed = match (miss, routed) {
        // Only a password that we have seen not to be ours goes on.
        (Some(miss), Some((_, connection)))
            if matches!(connection.spec.protocol, Protocol::Ldap(_)) =>
        {
            let given = Credentials { username: email, password, domain: None };
            let (page, was_right) =
                identity.pass_password_on(browser, journey.fields, connection, given).await?;
            return if was_right { miss.forgive(db).await } else { miss.record(db).await }
                .map(|()| page);
        }
        (Some(miss), routed) => miss.record(db).await.map(|()| routed)?,
        (None, routed) => routed,
    };
    match routed {
        Some((_, connection)) => {
            identity.go_upstream(browser, journey.fields, connection, &email).await
        }
        None if sso.is_some() && !identity.connections_on(&journey).await?.is_empty() => {
            Ok(journey.visit(&browser, "/login/sso", None))
        }
        None => form(&identity, &browser, &journey, &email, Some(refusal)).await,
    }
}

/// Leads to a workspace's application, if the config says where that is.
pub async fn open_application(
    State(identity): State<Identity>,
    mut browser: Browser,
    Query(fields): Query<JourneyFields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, Door::Users, fields).await?;
    let home = match journey.tenant.filter(Tenant::is_active) {
        Some(tenant) => clients::home_of(&identity.cx.db, &tenant).await?,
        None => None,
    };
    Ok(home.map_or_else(|| browser.redirect("/login"), |home| browser.leave_for(&home)))
}

pub async fn sign_out(
    State(identity): State<Identity>,
    Extension(door): Extension<Door>,
    mut browser: Browser,
    _: Form,
) -> Result<Response> {
    identity.sign_browser_out(&mut browser, door).await?;
    Ok(browser.redirect(&door.route("/login")))
}

async fn form(
    identity: &Identity,
    browser: &Browser,
    journey: &Journey,
    email: &str,
    refusal: Option<Refusal>,
) -> Result<Response> {
    let title = match journey.fixed_tenant() {
        Some(tenant) => browser.locale.with("login-to", "workspace", &tenant.name),
        None => browser.locale.t("login-title"),
    };
    let passkey = Ceremony::to_sign_in(&identity.cx, browser)?;
    let connections = identity.connections_on(journey).await?;
    let has_any = !connections.is_empty();
    let is_enforced = match &journey.tenant {
        Some(tenant) if has_any => identity.policy_of(&identity.cx.db, tenant).await?.sso_enforced,
        _ => false,
    };
    let is_offered = identity.tiers.iter().any(|(_, tier)| tier.auth.sso);
    let page = LoginPage {
        browser,
        title: &title,
        journey,
        email,
        refusal,
        passkey,
        connections,
        is_enforced,
        is_only_upstream: has_any
            && journey.request.as_ref().is_some_and(|r| r.connection.is_some()),
        offers_signup: identity.offers_signup && journey.tenant.is_none(),
        finds_connection: is_offered && !has_any && journey.fixed_tenant().is_none(),
    };
    let status = refusal.map_or(StatusCode::OK, Refusal::status);
    View::card(&title, &page)?.status(status).leaving_site().show(browser)
}

async fn signed_in(identity: &Identity, browser: &Browser, sign_in: &SignIn) -> Result<Response> {
    let home = clients::home(&identity.cx.db).await?;
    let own = crate::members::store::administered_by(&identity.cx.db, sign_in.account.id).await?;
    let link = |tenant: &Tenant| match tenant.suspensions.contains(&Suspension::NonPayment) {
        true => own
            .contains(&tenant.id)
            .then(|| browser.url_of(&format!("/portal/billing?tenant={}", tenant.slug))),
        false => Some(home.as_ref().filter(|_| tenant.is_active())?.for_tenant(&tenant.slug)),
    };
    let tenants = identity.tenants_open_to(sign_in).await?;
    let links = tenants.iter().filter_map(|t| Some((t.name.clone(), link(t)?))).collect();
    let administered = tenants.iter().filter(|t| t.is_active() && own.contains(&t.id)).collect();
    let page = SignedInPage { browser, email: &sign_in.account.label, links, administered };
    View::card(browser.locale.t("signed-in-title"), &page)?.show(browser)
}
