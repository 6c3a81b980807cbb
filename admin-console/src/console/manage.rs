//! The page on which a system admin renames, suspends or offboards a tenant, or changes its tier.

use askama::Template;
use axum::response::Response;
use foundation::paging::{MAX_LIMIT, Paging};
use foundation::{Error, FieldProblem, Result};
use onboarding::{DEFAULT_RETENTION, TenantView, TierPlan};
use provisioning::{Change, ChangeKind, ResourceFilter};
use tenants::{Status, TenantChanges};

use crate::request::{AdminRequest, Outcome};
use crate::ui::{English, Field};

#[derive(Template)]
#[template(path = "console/manage.html")]
struct ManagePage<'a> {
    request: &'a AdminRequest,
    tenant: &'a TenantView,
    /// The preview of a tier change, once the admin has asked for one.
    plan: Option<TierPlan>,
    /// A description of what offboarding the tenant would destroy.
    data_at_risk: String,
}

impl ManagePage<'_> {
    fn tier_menu(&self) -> Field<'_> {
        let names = self.request.services().tenants.tiers.iter().map(|(name, _)| name);
        let selected = self.plan.as_ref().map_or(&self.tenant.tier, |plan| &plan.to);
        self.request.field("tier", English("Tier")).choices(names).value(selected)
    }
}

/// The confirmation for a tier change that removes resources.
fn removal_question(plan: &TierPlan) -> English<String> {
    let removals = plan.resources.iter().filter(|change| change.change == ChangeKind::Remove);
    let warnings: Vec<_> = removals.flat_map(|change| change.warnings.clone()).collect();
    English(format!("{} Change the tier?", warnings.join(" ")))
}

fn describe(change: &Change) -> String {
    let from = change.from.map_or("", |placement| placement.as_str());
    let to = change.to.map_or("", |placement| placement.as_str());
    match change.change {
        ChangeKind::Keep => format!("Stays in its {from}."),
        ChangeKind::Add if change.revives => {
            format!("Comes back in a {to}, with its retained data.")
        }
        ChangeKind::Add => format!("Is provisioned in a {to}."),
        ChangeKind::Move => {
            format!("Moves from {from} to {to}. Writes are refused while it is copied.")
        }
        ChangeKind::Remove => format!("Is removed from its {from}."),
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let mut plan = None;
    let result = run_action(&request, &mut plan).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let tenant = request.require_tenant()?;
    let filter = ResourceFilter { tenant_id: Some(tenant.id), ..ResourceFilter::default() };
    let paging = Paging::first(MAX_LIMIT);
    let resources = request.services().provisioning.list(&request.actor, filter, &paging).await?;
    let data_at_risk = provisioning::describe_tenant_data(&resources.items);

    let body = ManagePage { request: &request, tenant, plan, data_at_risk };
    request.layout("Manage", &body)?.into_response()
}

async fn run_action(request: &AdminRequest, plan: &mut Option<TierPlan>) -> Result<Outcome> {
    let onboarding = &request.console.onboarding;
    let actor = &request.actor;
    let tenant = request.require_tenant()?;
    let form = &request.form;
    match request.action() {
        "rename" => {
            let name = Some(form.text("name").to_owned());
            onboarding.update(actor, tenant.id, TenantChanges { name, metadata: None }).await?;
        }
        "plan" => {
            *plan = Some(onboarding.plan_tier_change(actor, tenant.id, form.text("tier")).await?);
            return Ok(Outcome::ShowPage);
        }
        "move" => {
            // This button posts the new tier as its id.
            let tier = form.text("id");
            onboarding.change_tier(actor, tenant.id, tier, &request.idempotency()?).await?;
        }
        "suspend" => {
            onboarding.suspend(actor, tenant.id).await?;
        }
        "resume" => {
            onboarding.resume(actor, tenant.id).await?;
        }
        "offboard" => offboard(request, tenant).await?,
        _ => return Ok(Outcome::ShowPage),
    }
    Ok(Outcome::Redirect(request.route_to("")))
}

/// The admin confirms an offboarding by typing the tenant's slug.
async fn offboard(request: &AdminRequest, tenant: &TenantView) -> Result<()> {
    if request.form.text("slug").trim() != tenant.slug.as_str() {
        let problem = FieldProblem::other(format!("must be {}", tenant.slug));
        return Err(Error::invalid("slug", problem));
    }
    let retention = request.form.duration("retention")?.map_or(DEFAULT_RETENTION, |span| span.0);
    request.console.onboarding.offboard(&request.actor, tenant.id, retention).await?;
    Ok(())
}
