//! The form that onboards a tenant.

use askama::Template;
use axum::response::Response;
use foundation::{Permission, Result};
use identity::{NewConnection, Person};
use onboarding::NewTenant;
use tenants::{DirectoryChoice, Tier};

use crate::request::{AdminRequest, Outcome};
use crate::ui::{English, Field};
use crate::workspace::sso::form::ConnectionForm;
use crate::workspace::sso::protocols::{PROTOCOLS, Protocol};

#[derive(Template)]
#[template(path = "console/new_tenant.html")]
struct NewTenantPage<'a> {
    request: &'a AdminRequest,
    /// The fields of each protocol. The stylesheet shows only those of the selected one.
    connection_forms: Vec<ConnectionForm<'a>>,
}

impl NewTenantPage<'_> {
    fn protocol_menu(&self) -> Field<'_> {
        let mut menu = self
            .request
            .field("sso", English("Single sign-on"))
            .error_path("connection")
            .hint(English("For tiers that include it. The tenant's page has the finer settings."))
            .choice("", English("Not now"));
        for protocol in PROTOCOLS {
            menu = menu.choice(protocol.name, protocol.title);
        }
        menu
    }
}

/// Lists in one line what a tier includes.
fn summarize(tier: &Tier) -> String {
    let mut parts: Vec<_> =
        tier.resources.iter().map(|(name, placement)| format!("{name}: {placement}")).collect();
    parts.push(match tier.directory {
        DirectoryChoice::Shared => "shared directory".to_owned(),
        DirectoryChoice::Dedicated => "own directory".to_owned(),
    });
    if tier.auth.sso {
        parts.push("single sign-on".to_owned());
    }
    if let Some(trial) = tier.trial {
        parts.push(format!("{trial} trial"));
    }
    parts.join(" · ")
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    request.actor.require_global(Permission::CreateTenants)?;
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let connection_forms =
        PROTOCOLS.iter().map(|protocol| ConnectionForm::nested(&request, protocol)).collect();
    let body = NewTenantPage { request: &request, connection_forms };
    request.layout("New tenant", &body)?.with_parent(English("Tenants"), "/tenants").into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    if request.action() != "create" {
        return Ok(Outcome::ShowPage);
    }
    let form = &request.form;
    let new_tenant = NewTenant {
        name: form.text("name").to_owned(),
        tier: form.text("tier").to_owned(),
        slug: form.trimmed("slug"),
        admin: Person {
            email: form.text("admin_email").to_owned(),
            name: form.trimmed("admin_name"),
            ..Person::default()
        },
        connection: parse_connection(request).map_err(|error| error.within("connection"))?,
        metadata: None,
    };
    let onboarding = &request.console.onboarding;
    let tenant = onboarding.onboard(&request.actor, new_tenant, &request.idempotency()?).await?;
    Ok(Outcome::Redirect(format!("/console/tenants/{}", tenant.id)))
}

/// The new connection is named after its protocol.
fn parse_connection(request: &AdminRequest) -> Result<Option<NewConnection>> {
    let Some(protocol_name) = request.form.get("sso") else { return Ok(None) };
    let protocol = Protocol::named(protocol_name)?;
    let connection = ConnectionForm::nested(request, protocol).parse_new(protocol_name)?;
    Ok(Some(connection))
}
