//! One tenant: its onboarding as it happens, and what it has.

use askama::Template;
use axum::response::Response;
use billing_adapter::{BillingView, SyncStatus};
use foundation::events::{self, EventFilter, RecordedEvent};
use foundation::paging::{MAX_LIMIT, Page, Paging};
use foundation::{DateTime, Result, Role, text};
use identity::{Member, MemberStatus, UserFilter};
use onboarding::{Kind, TenantView, WorkflowStatus, WorkflowView};
use provisioning::{Resource, ResourceFilter};

use super::timeline;
use crate::Console;
use crate::ui::labels::{Badged, Dated, plain, sentence};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/tenant.html")]
struct TenantPage<'a> {
    v: &'a Visit,
    tenant: &'a TenantView,
    workflows: Vec<WorkflowView>,
    /// Each with its log.
    resources: Vec<(Resource, String)>,
    now: DateTime,
    billing: Option<BillingView>,
    users: Page<Member>,
    events: Page<RecordedEvent>,
}

impl TenantPage<'_> {
    fn rollback_question(&self) -> String {
        let resources: Vec<_> = self.resources.iter().map(|(row, _)| row.clone()).collect();
        let lost = provisioning::describe_belongings(&resources);
        format!("This destroys {lost}. Roll {} back and delete the tenant?", self.tenant.name)
    }
}

/// How long the resource's last action took, or has been running.
pub fn took(resource: &Resource, now: &DateTime) -> String {
    let ended = resource.finished_at.unwrap_or(*now);
    resource.started_at.map(|started| text::duration(ended - started)).unwrap_or_default()
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    // The tenant was read first: if it says that nothing is changing, the rest is final too.
    let (Console { services, onboarding, .. }, actor, tenant) = (&v.console, &v.actor, v.tenant()?);
    let id = tenant.id;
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
    resources.sort_by_key(|(resource, _)| resource.is_retained());
    let events = EventFilter { tenant_id: Some(id), ..EventFilter::default() };
    let mut page = TenantPage {
        v: &v,
        tenant,
        workflows,
        resources,
        now: services.cx.now(),
        billing: services.billing.find(actor, id).await?,
        users: services
            .identity
            .users(actor, id, &UserFilter::default(), &Paging::first(6))
            .await?,
        events: events::list(&services.cx.db, actor, events, &Paging::first(8)).await?,
    };
    crate::workspace::events::name_people(&v, &mut page.events.items).await;
    let is_billing =
        page.billing.as_ref().is_some_and(|account| account.status == SyncStatus::Pending);
    let is_live = is_billing
        || tenant.is_changing()
        || page.resources.iter().any(|(resource, _)| resource.is_busy());
    v.page(&tenant.name, &page)?.live(is_live).show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (Console { services, onboarding, .. }, actor, id) = (&v.console, &v.actor, v.tenant()?.id);
    match v.action() {
        "retry" => drop(onboarding.retry(actor, id, v.posted.id()?).await?),
        "rollback" => drop(onboarding.roll_back(actor, id, v.posted.id()?).await?),
        "keep" => drop(onboarding.cancel_offboarding(actor, id).await?),
        "billing" => drop(services.billing.retry(actor, id).await?),
        "purge" => return super::resources::purge(v).await,
        "resend" => {
            services.identity.invite_again(actor, id, v.posted.id()?).await?;
            return Ok(Outcome::Done("invited"));
        }
        _ => return Ok(Outcome::Stay),
    }
    Ok(Outcome::Go(v.route.clone()))
}
