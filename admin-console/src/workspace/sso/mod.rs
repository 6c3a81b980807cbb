//! The guided set-up of single sign-on, for a tenant or for the system admins.

pub mod form;
pub mod protocols;

use askama::Template;
use axum::Router;
use axum::response::Response;
use foundation::config::check_name;
use foundation::i18n::Message;
use foundation::{Error, FieldProblem, Result};
use identity::Connection;
use serde_json::Value;

use self::form::ConnectionForm;
use self::protocols::{PROTOCOLS, Protocol};
use crate::Console;
use crate::request::{AdminRequest, Outcome, get_and_post};
use crate::ui::{Badge, Success, Tone};

pub fn routes(prefix: &str) -> Router<Console> {
    Router::new()
        .route(&format!("{prefix}/sso"), get_and_post(list))
        .route(&format!("{prefix}/sso/new"), get_and_post(show_new))
        .route(&format!("{prefix}/sso/{{id}}"), get_and_post(show))
}

#[derive(Template)]
#[template(path = "workspace/sso.html")]
struct ListPage<'a> {
    request: &'a AdminRequest,
    connections: Vec<Connection>,
    /// Whether the tenant's tier includes single sign-on. It is always true for the system admins.
    is_in_plan: bool,
}

#[derive(Template)]
#[template(path = "workspace/connection.html")]
struct ConnectionPage<'a> {
    request: &'a AdminRequest,
    form: ConnectionForm<'a>,
    /// The start of our URLs that the provider must be given, such as the redirect URI.
    base_url: String,
    /// It is `None` until the connection has been saved.
    connection: Option<&'a Connection>,
}

fn status_badge(request: &AdminRequest, connection: &Connection) -> Badge {
    let has_failed_test = connection.last_test.as_ref().is_some_and(|test| test.error.is_some());
    let (tone, label) = if !connection.is_enabled() {
        (Tone::Idle, Message::SsoOff)
    } else if connection.proven {
        (Tone::Good, Message::SsoWorking)
    } else if has_failed_test {
        (Tone::Bad, Message::SsoTestFailed)
    } else {
        (Tone::Warning, Message::SsoUntested)
    };
    Badge::new(tone, request.t(label))
}

fn base_url(request: &AdminRequest, connection_name: &str) -> String {
    request.browser.url_of(&Connection::route_of(request.tenant_id(), connection_name))
}

fn validate_name(name: &str) -> Result<()> {
    check_name(name).map_err(|problem| Error::invalid("name", problem))
}

async fn list(mut request: AdminRequest) -> Result<Response> {
    let result = choose_name_and_protocol(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let services = request.services();
    let connections =
        services.identity.admin.connections(&request.actor, request.tenant_id()).await?;
    let is_in_plan = match &request.tenant {
        Some(tenant) => services.tenants.tiers.get(&tenant.tier).is_ok_and(|tier| tier.auth.sso),
        None => true,
    };
    let body = ListPage { request: &request, connections, is_in_plan };
    request.layout(request.t(Message::SsoTitle), &body)?.into_response()
}

/// The first step of adding a connection, which stores nothing. The name is asked for first because
/// it is part of the URLs that the admin must give to the provider.
async fn choose_name_and_protocol(request: &AdminRequest) -> Result<Outcome> {
    if request.action() != "choose" {
        return Ok(Outcome::ShowPage);
    }
    let protocol = Protocol::named(request.form.text("type"))?;
    let name = request.form.text("name").trim();
    validate_name(name)?;

    let identity = &request.services().identity;
    let existing = identity.admin.connections(&request.actor, request.tenant_id()).await?;
    if existing.iter().any(|connection| connection.name == name) {
        return Err(Error::invalid("name", FieldProblem::Taken));
    }
    let path = format!("/sso/new?type={}&name={name}", protocol.name);
    Ok(Outcome::Redirect(request.route_to(&path)))
}

async fn show_new(mut request: AdminRequest) -> Result<Response> {
    if !request.query.has("type") || !request.query.has("name") {
        return Ok(request.browser.redirect(&request.route_to("/sso")));
    }
    let protocol = Protocol::named(request.query.text("type"))?;
    let name = request.query.text("name").to_owned();
    validate_name(&name)?;

    let result = create(&request, protocol, &name).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let body = ConnectionPage {
        request: &request,
        form: ConnectionForm::blank(&request, protocol),
        base_url: base_url(&request, &name),
        connection: None,
    };
    request.layout(name, &body)?.with_parent(Message::SsoTitle, "/sso").into_response()
}

async fn create(
    request: &AdminRequest,
    protocol: &'static Protocol,
    name: &str,
) -> Result<Outcome> {
    if request.action() != "save" {
        return Ok(Outcome::ShowPage);
    }
    let identity = &request.services().identity;
    let settings = ConnectionForm::blank(request, protocol).parse_new(name)?;
    let idempotency = request.idempotency()?;
    let created = identity
        .admin
        .create_connection(&request.actor, request.tenant_id(), settings, &idempotency)
        .await?;

    let route = request.route_to(&format!("/sso/{}", created.id));
    Ok(Outcome::RedirectWith(route, Success::ConnectionCreated))
}

async fn show(mut request: AdminRequest) -> Result<Response> {
    let id: String = request.path_id()?;
    let view = request.services().identity.admin.connection_view(find(&request, &id).await?);
    let saved_settings = serde_json::to_value(view.settings)?;

    let result = run_action(&request, &id, &saved_settings).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let connection = find(&request, &id).await?;
    let body = ConnectionPage {
        request: &request,
        form: ConnectionForm::for_saved(&request, &saved_settings)?,
        base_url: base_url(&request, &connection.name),
        connection: Some(&connection),
    };
    let layout = request.layout(connection.label(), &body)?.with_parent(Message::SsoTitle, "/sso");
    // The button that runs a test redirects to the provider.
    layout.allow_external_redirect().into_response()
}

async fn find(request: &AdminRequest, id: &str) -> Result<Connection> {
    request.services().identity.admin.connection(&request.actor, request.tenant_id(), id).await
}

async fn run_action(request: &AdminRequest, id: &str, saved_settings: &Value) -> Result<Outcome> {
    let identity = &request.services().identity;
    let actor = &request.actor;
    let tenant_id = request.tenant_id();
    match request.action() {
        "save" => {
            let changes = ConnectionForm::for_saved(request, saved_settings)?.parse()?;
            identity.admin.change_connection(actor, tenant_id, id, changes).await?;
            Ok(Outcome::Reload(Success::Saved))
        }
        "test" => {
            let link = identity.admin.test_link(actor, tenant_id, id).await?;
            Ok(Outcome::RedirectToUrl(link.url))
        }
        "remove" => {
            identity.admin.remove_connection(actor, tenant_id, id).await?;
            Ok(Outcome::RedirectWith(request.route_to("/sso"), Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}
