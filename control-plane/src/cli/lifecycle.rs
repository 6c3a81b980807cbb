//! `tenantry tenant set-tier` and `tenantry tenant offboard`.

use anyhow::{Result, bail};
use foundation::TenantId;
use foundation::config::Span;
use onboarding::api::TierChange;
use onboarding::{DEFAULT_RETENTION, TierPlan, WorkflowKind};
use provisioning::Resource;
use reqwest::Method;

use super::client::Client;
use super::confirm::{self, Confirmation};
use super::output;
use super::tenant_output::WaitOptions;

#[derive(clap::Args)]
pub struct SetTierArgs {
    /// The tenant's id or slug
    tenant: String,
    /// The new tier
    #[arg(required_unless_present = "tier_option")]
    tier: Option<String>,
    /// The same as TIER
    #[arg(long = "tier", value_name = "TIER", conflicts_with = "tier")]
    tier_option: Option<String>,
    /// Show the plan and change nothing. Exit with 1 if the change is not possible
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    options: WaitOptions,
}

#[derive(clap::Args)]
pub struct OffboardArgs {
    /// The tenant's id or slug
    tenant: String,
    /// How long the tenant's data is kept. Until then, `tenant resume` cancels the offboarding
    /// [default: 30d]
    #[arg(long, value_name = "DURATION",
        value_parser = |text: &str| Span::try_from(text.to_owned()))]
    retention: Option<Span>,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    options: WaitOptions,
}

pub async fn set_tier(client: &mut Client, args: SetTierArgs) -> Result<()> {
    let id = client.resolve_tenant(&args.tenant).await?;
    let route = format!("/tenants/{id}/tier-change");
    let tier = args.tier.or(args.tier_option).unwrap_or_default();

    let dry_run = TierChange { tier: tier.clone(), dry_run: true };
    let plan: TierPlan = client.post_json(&route, &dry_run).await?;
    if args.dry_run {
        args.options.format.print(&plan, describe_plan)?;
        if !plan.possible {
            bail!("the tenant's data cannot be moved\n{}", plan.obstacles().join("\n"));
        }
        return Ok(());
    }

    // An impossible plan needs no confirmation: the server rejects the request and says why.
    if plan.possible {
        for warning in plan.warnings() {
            confirm::warn(warning);
        }
        if plan.removes_data() {
            let question = format!("Move {} to {tier}, and remove that data?", args.tenant);
            args.confirmation.require(args.options.format, &question)?;
        }
    }
    let tenant = client.post_json(&route, &TierChange { tier, dry_run: false }).await?;
    args.options.print_tenant(client, tenant, WorkflowKind::TierChange).await
}

fn describe_plan(plan: &TierPlan) -> String {
    let rows = plan.resources.iter().map(|change| {
        [
            change.resource.clone(),
            change.change.to_string(),
            output::or_dash(change.from),
            output::or_dash(change.to),
        ]
    });
    let table = output::table_with_header(["RESOURCE", "CHANGE", "FROM", "TO"], rows);

    let mut notes = Vec::new();
    for change in plan.resources.iter().filter(|change| change.revives) {
        notes.push(format!("{} comes back with its retained data.", change.resource));
    }
    notes.extend(plan.warnings().cloned());
    notes.extend(plan.effects.iter().cloned());

    let text = format!("From {} to {}:\n\n{table}\n\n{}", plan.from, plan.to, notes.join("\n"));
    text.trim_end().to_owned()
}

pub async fn offboard(client: &mut Client, args: OffboardArgs) -> Result<()> {
    let id = client.resolve_tenant(&args.tenant).await?;

    let retention = args.retention.unwrap_or(Span(DEFAULT_RETENTION));
    let when =
        if retention.0.is_zero() { "at once".to_owned() } else { format!("after {retention}") };
    let data = describe_tenant_data(client, id).await?;
    confirm::warn(&format!("Offboarding {} destroys {data} {when}.", args.tenant));
    args.confirmation.require(args.options.format, "Offboard it?")?;

    let request = client.request(Method::DELETE, &format!("/tenants/{id}"));
    let tenant = client.send(request.query(&[("retention", args.retention)])).await?;
    args.options.print_tenant(client, tenant, WorkflowKind::Offboarding).await
}

/// Names what deleting the tenant would destroy, as a phrase for a warning.
pub async fn describe_tenant_data(client: &mut Client, id: TenantId) -> Result<String> {
    let resources = client.list::<Resource>("/resources", &[("tenant_id", id)], None).await?.items;
    Ok(provisioning::describe_tenant_data(&resources))
}
