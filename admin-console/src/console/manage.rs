//! What can be done to a tenant: rename, change its tier, suspend and offboard.

use askama::Template;
use axum::response::Response;
use foundation::config::Span;
use foundation::paging::{MAX_LIMIT, Paging};
use foundation::{Error, Result};
use onboarding::{DEFAULT_RETENTION, TenantView, TierPlan};
use provisioning::{Change, ChangeKind, ResourceFilter};
use tenants::{Status, TenantChanges};

use crate::ui::Field;
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/manage.html")]
struct ManagePage<'a> {
    v: &'a Visit,
    tenant: &'a TenantView,
    plan: Option<TierPlan>,
    /// What an offboarding destroys, in words.
    belongings: String,
}

impl ManagePage<'_> {
    fn tiers(&self) -> Field<'_> {
        let names = self.v.services().tenants.tiers.iter().map(|(name, _)| name);
        let chosen = self.plan.as_ref().map_or(&self.tenant.tier, |plan| &plan.to);
        self.v.field("tier", "Tier").choices(names).value(chosen)
    }
}

fn removal_question(plan: &TierPlan) -> String {
    let removals = plan.resources.iter().filter(|change| change.change == ChangeKind::Remove);
    let warnings: Vec<_> = removals.flat_map(|change| change.warnings.clone()).collect();
    format!("{} Change the tier?", warnings.join(" "))
}

fn describe(change: &Change) -> String {
    let place = |placement: Option<tenants::Placement>| placement.map_or("", |p| p.as_str());
    let (from, to) = (place(change.from), place(change.to));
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

pub async fn show(mut v: Visit) -> Result<Response> {
    let mut plan = None;
    act!(v, change(&v, &mut plan));
    let tenant = v.tenant()?;
    let filter = ResourceFilter { tenant_id: Some(tenant.id), ..ResourceFilter::default() };
    let all = Paging::first(MAX_LIMIT);
    let resources = v.services().provisioning.list(&v.actor, filter, &all).await?.items;
    let belongings = provisioning::describe_belongings(&resources);
    v.page("Manage", &ManagePage { v: &v, tenant, plan, belongings })?.show()
}

async fn change(v: &Visit, plan: &mut Option<TierPlan>) -> Result<Outcome> {
    let (onboarding, actor, tenant, form) =
        (&v.console.onboarding, &v.actor, v.tenant()?, &v.posted);
    match v.action() {
        "rename" => {
            let changes =
                TenantChanges { name: Some(form.text("name").to_owned()), metadata: None };
            onboarding.update(actor, tenant.id, changes).await?
        }
        "plan" => {
            *plan = Some(onboarding.plan_tier_change(actor, tenant.id, form.text("tier")).await?);
            return Ok(Outcome::Stay);
        }
        "move" => onboarding.change_tier(actor, tenant.id, form.text("id"), &v.once()?).await?,
        "suspend" => onboarding.suspend(actor, tenant.id).await?,
        "resume" => onboarding.resume(actor, tenant.id).await?,
        "offboard" if form.text("slug").trim() != tenant.slug.as_str() => {
            return Err(Error::invalid("slug", format!("must be {}", tenant.slug)));
        }
        "offboard" => {
            let retention =
                form.parse::<Span>("retention")?.map_or(DEFAULT_RETENTION, |span| span.0);
            onboarding.offboard(actor, tenant.id, retention).await?
        }
        _ => return Ok(Outcome::Stay),
    };
    Ok(Outcome::Go(v.at("")))
}
