//! One tenant: its onboarding as it happens, and what it has.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use billing_adapter::{BillingView, SyncStatus};
use foundation::events::{self, EventFilter, RecordedEvent};
use foundation::http::Path;
use foundation::pages::{Form, View};
use foundation::paging::{MAX_LIMIT, Page, Paging};
use foundation::{AccountId, DateTime, Result, Role, TenantId, text};
use identity::{Member, MemberStatus};
use onboarding::{Kind, TenantView, WorkflowStatus, WorkflowView};
use provisioning::{Resource, ResourceFilter};

use crate::admin::Admin;
use crate::labels::{Badged, Dated, sentence};
use crate::{Console, timeline};

#[derive(Template)]
#[template(path = "tenant.html")]
struct TenantPage<'a> {
    admin: &'a Admin,
    tenant: &'a TenantView,
    workflows: Vec<WorkflowView>,
    /// Each with its log.
    resources: Vec<(Resource, String)>,
    now: DateTime,
    billing: Option<BillingView>,
    users: Page<Member>,
    events: Page<RecordedEvent>,
}

/// A JSON value as a person would write it.
pub fn plain(value: &serde_json::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// How long the resource's last action took, or has been running.
pub fn took(resource: &Resource, now: &DateTime) -> String {
    let ended = resource.finished_at.unwrap_or(*now);
    resource.started_at.map(|started| text::duration(ended - started)).unwrap_or_default()
}

pub async fn show(
    State(Console { services, onboarding }): State<Console>,
    admin: Admin,
    Path(id): Path<TenantId>,
) -> Result<Response> {
    let actor = &admin.actor;
    // Read first: if it says that nothing is changing, what is read after it is final too.
    let tenant = onboarding.tenant(actor, id).await?;
    let mut workflows = Vec::new();
    for kind in tenant.workflow.iter().map(|later| later.kind).chain([Kind::Onboarding]) {
        workflows.push(onboarding.workflow(actor, id, kind).await?);
    }
    let filter = ResourceFilter { tenant_id: Some(id), ..ResourceFilter::default() };
    let mut resources = Vec::new();
    for resource in
        services.provisioning.list(actor, filter, &Paging::first(MAX_LIMIT)).await?.items
    {
        let log = services.provisioning.log(actor, resource.id).await.unwrap_or_default();
        resources.push((resource, log));
    }
    let events = EventFilter { tenant_id: Some(id), name: None };
    let page = TenantPage {
        admin: &admin,
        tenant: &tenant,
        workflows,
        resources,
        now: services.cx.now(),
        billing: services.billing.find(actor, id).await?,
        users: services.identity.users(actor, id, &Paging::first(20)).await?,
        events: events::list(&services.cx.db, actor, events, &Paging::first(12)).await?,
    };
    let is_billing =
        page.billing.as_ref().is_some_and(|account| account.status == SyncStatus::Pending);
    let is_live = is_billing
        || tenant.is_changing()
        || page.resources.iter().any(|(resource, _)| resource.is_busy());
    View::bare(&tenant.name, &page)?.live(is_live).show(&admin.browser)
}

pub async fn retry(
    State(console): State<Console>,
    admin: Admin,
    Path((id, kind)): Path<(TenantId, Kind)>,
    _: Form,
) -> Result<Response> {
    console.onboarding.retry(&admin.actor, id, kind).await.map(|_| back_to(&admin, id))
}

pub async fn roll_back(
    State(console): State<Console>,
    admin: Admin,
    Path((id, kind)): Path<(TenantId, Kind)>,
    _: Form,
) -> Result<Response> {
    match kind {
        Kind::Offboarding => console.onboarding.cancel_offboarding(&admin.actor, id).await?,
        _ => console.onboarding.roll_back(&admin.actor, id, kind).await?,
    };
    Ok(back_to(&admin, id))
}

pub async fn retry_billing(
    State(console): State<Console>,
    admin: Admin,
    Path(id): Path<TenantId>,
    _: Form,
) -> Result<Response> {
    console.services.billing.retry(&admin.actor, id).await.map(|_| back_to(&admin, id))
}

pub async fn invite_again(
    State(console): State<Console>,
    admin: Admin,
    Path((id, user)): Path<(TenantId, AccountId)>,
    _: Form,
) -> Result<Response> {
    console
        .services
        .identity
        .invite_again(&admin.actor, id, user)
        .await
        .map(|_| back_to(&admin, id))
}

pub fn back_to(admin: &Admin, tenant: TenantId) -> Response {
    admin.browser.redirect(&format!("/console/tenants/{tenant}"))
}
