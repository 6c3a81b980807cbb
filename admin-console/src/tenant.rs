//! One tenant: its onboarding as it happens, and what it has.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use billing_adapter::BillingAccount;
use foundation::events::{self, EventFilter, RecordedEvent};
use foundation::http::Path;
use foundation::pages::{Form, View};
use foundation::paging::{MAX_LIMIT, Page, Paging};
use foundation::{AccountId, Result, Role, TenantId, text};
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
    resources: Vec<Resource>,
    billing: Option<BillingAccount>,
    users: Page<Member>,
    events: Page<RecordedEvent>,
}

/// A JSON value as a person would write it.
pub fn plain(value: &serde_json::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub async fn show(
    State(Console { services, onboarding }): State<Console>,
    admin: Admin,
    Path(id): Path<TenantId>,
) -> Result<Response> {
    let actor = &admin.actor;
    // Read first: if it says that nothing is changing, what is read after it is final too.
    let tenant = onboarding.tenant(actor, id).await?;
    let resources = ResourceFilter { tenant_id: Some(id), ..ResourceFilter::default() };
    let events = EventFilter { tenant_id: Some(id), name: None };
    let page = TenantPage {
        admin: &admin,
        tenant: &tenant,
        workflows: vec![onboarding.workflow(actor, id, Kind::Onboarding).await?],
        resources: services
            .provisioning
            .list(actor, resources, &Paging::first(MAX_LIMIT))
            .await?
            .items,
        billing: services.billing.find(actor, id).await?,
        users: services.identity.users(actor, id, &Paging::first(20)).await?,
        events: events::list(&services.cx.db, actor, events, &Paging::first(12)).await?,
    };
    View::bare(&tenant.name, &page)?.live(tenant.is_changing()).show(&admin.browser)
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
    console.onboarding.roll_back(&admin.actor, id, kind).await.map(|_| back_to(&admin, id))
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
