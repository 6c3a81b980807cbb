//! The list of all resources: each tenant's own, the shared pools, and the retained copies.

use askama::Template;
use axum::response::Response;
use foundation::i18n::Message;
use foundation::paging::Page;
use foundation::{DateTime, Result, hold};
use provisioning::{Resource, ResourceStatus, Role};
use tenants::Placement;

use super::TenantLinks;
use crate::request::{AdminRequest, Outcome};
use crate::ui::format::FormatTime;
use crate::ui::{English, HasBadge, Success};

#[derive(Template)]
#[template(path = "console/resources.html")]
struct ResourcesPage<'a> {
    request: &'a AdminRequest,
    resources: &'a Page<Resource>,
    tenants: TenantLinks<'a>,
    /// When the installation was restored from a backup, if it is still on hold because of that.
    held_since: Option<DateTime>,
    /// The pooled tables that do not separate tenants, as (pool name, table name).
    unprotected_tables: Vec<(String, String)>,
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let provisioning = &request.services().provisioning;
    let filter = request.parse_query()?;
    let resources = provisioning.list(&request.actor, filter, &request.paging()?).await?;
    let tenant_ids = resources.items.iter().map(|resource| resource.tenant_id);
    let body = ResourcesPage {
        request: &request,
        resources: &resources,
        tenants: TenantLinks::load(&request, tenant_ids).await?,
        held_since: hold::since(&request.services().cx.db).await?,
        unprotected_tables: provisioning.known_unprotected_tables().await?,
    };
    let is_changing = resources.items.iter().any(Resource::is_busy);
    request.layout("Resources", &body)?.live(is_changing).into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    match request.action() {
        "purge" => purge(request).await,
        _ => Ok(Outcome::ShowPage),
    }
}

/// Destroys a retained copy now, before its retention period has ended.
pub async fn purge(request: &AdminRequest) -> Result<Outcome> {
    request.services().provisioning.purge(&request.actor, request.form.id()?).await?;
    Ok(Outcome::Reload(Success::Purging))
}

pub fn purge_question(resource: &Resource) -> English<String> {
    let reason = resource.retained_because.map(|reason| reason.explanation()).unwrap_or_default();
    let Resource { name, placement, .. } = resource;
    English(format!("Destroy the data in the retained {placement} of {name} now? {reason}"))
}
