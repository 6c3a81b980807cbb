//! The sign-in page for tenants' users.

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
use identity_authn::credentials::{FailedLogin, LoginError, PasswordAttempt};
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
use crate::sso::DirectoryLogin;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    email: String,
    password: String,
    /// Set if the person pressed the single sign-on button.
    sso: Option<String>,
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    flow: &'a LoginFlow,
    email: &'a str,
    error: Option<LoginError>,
    passkey: Option<PasskeyCeremony>,
    connections: Vec<Connection>,
    /// The tenant requires SSO, so the password form is collapsed and labelled as for admins.
    is_sso_enforced: bool,
    /// The application has named a connection, so the page has no password form.
    is_sso_only: bool,
    /// Whether to show the button that finds an SSO connection from the email or the workspace.
    offers_sso_lookup: bool,
    offers_signup: bool,
}

#[derive(Template)]
#[template(path = "signed_in.html")]
struct SignedInPage<'a> {
    browser: &'a Browser,
    email: &'a str,
    /// The name of each workspace, and the URL that opens it.
    links: Vec<(String, String)>,
    /// The active tenants of which the person is an admin. Each gets a link to its portal.
    administered_tenants: Vec<&'a Tenant>,
}

/// `GET /login`: shows the form. A signed-in person with no destination sees their workspaces.
pub async fn show(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    let names_destination = flow.fields.next.is_some() || flow.fields.workspace.is_some();
    if flow.request.is_none()
        && !names_destination
        && let Some(session) = web.authn.completed_session(&browser, LoginArea::Users).await?
    {
        return signed_in_page(&web, &browser, &session).await;
    }
    let hint = flow.request.as_ref().and_then(|request| request.login_hint.as_deref());
    form(&web, &browser, &flow, hint.unwrap_or_default(), None).await
}

/// Why the form did not sign the person in with a password that Tenantry stores.
struct Rejection {
    /// The error to show, unless an SSO connection takes over.
    error: LoginError,
    /// Set if a password was checked and was wrong. It must be recorded or discarded.
    failed_login: Option<FailedLogin>,
}

impl Rejection {
    fn without_password_check(error: LoginError) -> Self {
        Self { error, failed_login: None }
    }

    fn wrong_password(failed_login: FailedLogin) -> Self {
        Self { error: LoginError::InvalidCredentials, failed_login: Some(failed_login) }
    }
}

/// `POST /login`: tries the password, and falls back to SSO if that does not sign the person in.
pub async fn submit(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Form(Fields { flow, email, password, sso }): Form<Fields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, flow).await?;
    let wants_sso = sso.is_some();

    let rejection = if wants_sso {
        Rejection::without_password_check(LoginError::NoConnection)
    } else if password.is_empty() {
        Rejection::without_password_check(LoginError::InvalidCredentials)
    } else {
        match web.authn.try_password(&browser, flow.scope(), &email, &password).await? {
            PasswordAttempt::Correct(account, auth) => {
                return web.log_in_and_continue(browser, &flow, &account, auth).await;
            }
            PasswordAttempt::RateLimited => {
                Rejection::without_password_check(LoginError::RateLimited)
            }
            PasswordAttempt::Wrong(failed_login) => Rejection::wrong_password(failed_login),
        }
    };

    let mut connection = connection_for_email(&web, &flow, &email).await?;
    if let Some(failed_login) = rejection.failed_login {
        // A password goes to a tenant's LDAP server only after a check has shown that it is not
        // the account's Tenantry password.
        if let Some(ldap) = connection.take_if(|connection| is_ldap(connection)) {
            let credentials = Credentials { username: email, password, domain: None };
            return retry_with_ldap(&web, browser, flow, ldap, credentials, failed_login).await;
        }
        failed_login.record(&web.cx.db).await?;
    }

    if let Some(connection) = connection {
        return web.start_sso(browser, flow.fields, connection, &email).await;
    }
    if wants_sso && !web.authn.connections_for_flow(&flow).await?.is_empty() {
        return Ok(flow.redirect_to(&browser, "/login/sso", None));
    }
    form(&web, &browser, &flow, &email, Some(rejection.error)).await
}

/// Finds the SSO connection for the email's domain. The result is the same whether or not the
/// email has an account, so it does not reveal which accounts exist.
async fn connection_for_email(
    web: &Web,
    flow: &LoginFlow,
    email: &str,
) -> Result<Option<Connection>> {
    let found = web.authn.connection_for_email(email, flow.tenant.as_ref()).await?;
    Ok(found.map(|(_tenant, connection)| connection))
}

fn is_ldap(connection: &Connection) -> bool {
    matches!(connection.spec.protocol, Protocol::Ldap(_))
}

/// Tries a password that Tenantry rejected against an LDAP server. If that server accepts it, the
/// earlier failure no longer counts towards the rate limit. Otherwise it goes into the audit log.
async fn retry_with_ldap(
    web: &Arc<Web>,
    browser: Browser,
    flow: LoginFlow,
    connection: Connection,
    credentials: Credentials,
    failed_login: FailedLogin,
) -> Result<Response> {
    match web.log_in_with_directory(browser, flow.fields, connection, credentials).await? {
        DirectoryLogin::Accepted(response) => {
            failed_login.discard(&web.cx.db).await?;
            Ok(response)
        }
        DirectoryLogin::NotAccepted(response) => {
            failed_login.record(&web.cx.db).await?;
            Ok(response)
        }
    }
}

/// `GET /open`: redirects to a workspace's application, or to `/login` if its URL is unknown.
pub async fn open_application(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    let home_url = match flow.tenant.filter(Tenant::is_active) {
        Some(tenant) => clients::home_url_of(&web.cx.db, &tenant).await?,
        None => None,
    };
    match home_url {
        Some(url) => Ok(browser.redirect_to_url(&url)),
        None => Ok(browser.redirect("/login")),
    }
}

/// `POST /logout`: ends the session. The unused `Form` extractor checks the CSRF token.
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
    error: Option<LoginError>,
) -> Result<Response> {
    let title = match flow.fixed_tenant() {
        Some(tenant) => browser.locale.t(Message::login_to(&tenant.name)),
        None => browser.locale.t(Message::LoginTitle),
    };
    let passkey = PasskeyCeremony::for_sign_in(&web.cx, browser)?;
    let connections = web.authn.connections_for_flow(flow).await?;
    let has_connections = !connections.is_empty();
    let is_sso_enforced = match &flow.tenant {
        Some(tenant) if has_connections => {
            web.records.policy_of(&web.cx.db, tenant).await?.sso_enforced
        }
        _ => false,
    };
    let any_tier_has_sso = web.records.tiers.iter().any(|(_, tier)| tier.auth.sso);
    let names_connection = flow.request.as_ref().is_some_and(|r| r.connection.is_some());

    let page = LoginPage {
        browser,
        title: &title,
        flow,
        email,
        error,
        passkey,
        connections,
        is_sso_enforced,
        is_sso_only: has_connections && names_connection,
        offers_signup: web.offers_signup && flow.tenant.is_none(),
        offers_sso_lookup: any_tier_has_sso && !has_connections && flow.fixed_tenant().is_none(),
    };
    let status = error.map_or(StatusCode::OK, LoginError::status);
    View::card(&title, &page)?.status(status).allow_external_redirect().show(browser)
}

/// Lists the workspaces that the signed-in person can open or manage.
async fn signed_in_page(web: &Web, browser: &Browser, session: &Session) -> Result<Response> {
    let db = &web.cx.db;
    let home_url = clients::home_url(db).await?;
    let administered_ids = members::store::tenants_administered_by(db, session.account.id).await?;
    let tenants = web.authn.tenants_of_session(session).await?;

    let mut links = Vec::new();
    let mut administered_tenants = Vec::new();
    for tenant in &tenants {
        let is_admin = administered_ids.contains(&tenant.id);
        if tenant.suspensions.contains(&Suspension::NonPayment) {
            // The application is closed, but an admin can pay to reopen it.
            if is_admin {
                let url = browser.url_of(&format!("/portal/billing?tenant={}", tenant.slug));
                links.push((tenant.name.clone(), url));
            }
        } else if tenant.is_active()
            && let Some(home_url) = &home_url
        {
            links.push((tenant.name.clone(), home_url.for_tenant(&tenant.slug)));
        }
        if tenant.is_active() && is_admin {
            administered_tenants.push(tenant);
        }
    }

    let page = SignedInPage { browser, email: &session.account.label, links, administered_tenants };
    View::card(browser.locale.t(Message::SignedInTitle), &page)?.show(browser)
}
