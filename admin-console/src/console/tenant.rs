//! The summary of one tenant: its workflows, resources, billing, users and latest events.

use askama::Template;
use axum::response::Response;
use billing_adapter::{BillingView, SyncStatus};
use foundation::events::{self, EventFilter, RecordedEvent};
use foundation::paging::{MAX_LIMIT, Page, Paging};
use foundation::{DateTime, Result, Role, TenantId, text};
use identity::{Member, MemberStatus, UserFilter};
use onboarding::{Services, TenantView, WorkflowKind, WorkflowStatus, WorkflowView};
use provisioning::{Resource, ResourceFilter};

use super::resources::{purge, purge_question};
use super::timeline;
use crate::request::{AdminRequest, Outcome};
use crate::ui::format::{FormatTime, humanize, json_as_text};
use crate::ui::{English, HasBadge, Success};
use crate::workspace::events::fill_in_user_names;

const USERS_SHOWN: u32 = 6;
const EVENTS_SHOWN: u32 = 8;

#[derive(Template)]
#[template(path = "console/tenant.html")]
struct TenantPage<'a> {
    request: &'a AdminRequest,
    tenant: &'a TenantView,
    workflows: Vec<WorkflowView>,
    /// Each resource, with its driver's log.
    resources: Vec<(Resource, String)>,
    now: DateTime,
    billing: Option<BillingView>,
    users: Page<Member>,
    events: Vec<RecordedEvent>,
}

impl TenantPage<'_> {
    fn rollback_question(&self) -> English<String> {
        let resources: Vec<_> =
            self.resources.iter().map(|(resource, _)| resource.clone()).collect();
        let data_at_risk = provisioning::describe_tenant_data(&resources);
        let name = &self.tenant.name;
        English(format!("This destroys {data_at_risk}. Roll {name} back and delete the tenant?"))
    }

    /// How long the resource's last action took, or how long it has been running.
    fn elapsed(&self, resource: &Resource) -> String {
        let Some(started_at) = resource.started_at else { return String::new() };
        text::duration(resource.finished_at.unwrap_or(self.now) - started_at)
    }

    /// Whether the page should keep refreshing itself.
    ///
    /// The tenant was loaded before everything else on the page. So if the tenant says that no
    /// workflow is running, the workflows that were loaded afterwards are final too.
    fn is_changing(&self) -> bool {
        self.tenant.is_changing()
            || self.billing.as_ref().is_some_and(|account| account.status == SyncStatus::Pending)
            || self.resources.iter().any(|(resource, _)| resource.is_busy())
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let Services { cx, billing, identity, .. } = request.services();
    let actor = &request.actor;
    let tenant = request.require_tenant()?;
    let first_users = Paging::first(USERS_SHOWN);
    let body = TenantPage {
        request: &request,
        tenant,
        workflows: load_workflows(&request, tenant).await?,
        resources: load_resources(&request, tenant.id).await?,
        now: cx.now(),
        billing: billing.find(actor, tenant.id).await?,
        users: identity.admin.users(actor, tenant.id, &UserFilter::default(), &first_users).await?,
        events: load_events(&request, tenant.id).await?,
    };
    request.layout(&tenant.name, &body)?.live(body.is_changing()).into_response()
}

/// Loads the latest tier change or offboarding, if there is one, and then the onboarding.
async fn load_workflows(request: &AdminRequest, tenant: &TenantView) -> Result<Vec<WorkflowView>> {
    let onboarding = &request.console.onboarding;
    let mut workflows = Vec::new();
    if let Some(latest) = &tenant.workflow {
        workflows.push(onboarding.workflow(&request.actor, tenant.id, latest.kind).await?);
    }
    workflows.push(onboarding.workflow(&request.actor, tenant.id, WorkflowKind::Onboarding).await?);
    Ok(workflows)
}

/// Loads the tenant's resources with their logs. Retained copies come last.
async fn load_resources(
    request: &AdminRequest,
    tenant_id: TenantId,
) -> Result<Vec<(Resource, String)>> {
    let provisioning = &request.services().provisioning;
    let filter = ResourceFilter { tenant_id: Some(tenant_id), ..ResourceFilter::default() };
    let listed = provisioning.list(&request.actor, filter, &Paging::first(MAX_LIMIT)).await?;

    let mut resources = Vec::new();
    for resource in listed.items {
        let log = provisioning.log(&request.actor, resource.id).await.unwrap_or_default();
        resources.push((resource, log));
    }
    resources.sort_by_key(|(resource, _)| resource.is_retained());
    Ok(resources)
}

async fn load_events(request: &AdminRequest, tenant_id: TenantId) -> Result<Vec<RecordedEvent>> {
    let db = &request.services().cx.db;
    let filter = EventFilter { tenant_id: Some(tenant_id), ..EventFilter::default() };
    let mut events = events::list(db, &request.actor, filter, &Paging::first(EVENTS_SHOWN)).await?;
    fill_in_user_names(request, &mut events.items).await;
    Ok(events.items)
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let Services { billing, identity, .. } = request.services();
    let onboarding = &request.console.onboarding;
    let actor = &request.actor;
    let tenant_id = request.require_tenant()?.id;
    match request.action() {
        // These two buttons post the kind of the workflow as their id.
        "retry" => {
            onboarding.retry(actor, tenant_id, request.form.id()?).await?;
        }
        "rollback" => {
            onboarding.roll_back(actor, tenant_id, request.form.id()?).await?;
        }
        "keep" => {
            onboarding.cancel_offboarding(actor, tenant_id).await?;
        }
        "billing" => {
            billing.retry(actor, tenant_id).await?;
        }
        "purge" => return purge(request).await,
        "resend" => {
            identity.admin.resend_invitation(actor, tenant_id, request.form.id()?).await?;
            return Ok(Outcome::Reload(Success::Invited));
        }
        _ => return Ok(Outcome::ShowPage),
    }
    Ok(Outcome::Redirect(request.route.clone()))
}
