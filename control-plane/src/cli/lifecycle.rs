//! `tenantry tenant set-tier` and `tenantry tenant offboard`.

use anyhow::{Result, bail};
use foundation::TenantId;
use foundation::config::Span;
use onboarding::api::TierChange;
use onboarding::{DEFAULT_RETENTION, Kind, TierPlan};
use provisioning::Resource;
use reqwest::Method;

use super::client::Client;
use super::confirm::{self, Confirmation};
use super::outcome::Ending;
use super::output;

#[derive(clap::Args)]
pub struct SetTierArgs {
    /// Its id or slug
    tenant: String,
    /// The new tier
    #[arg(required_unless_present = "tier_option")]
    tier: Option<String>,
    /// The same as TIER
    #[arg(long = "tier", value_name = "TIER", conflicts_with = "tier")]
    tier_option: Option<String>,
    /// Show the plan and change nothing; exit with 1 if something is in the way
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    ending: Ending,
}

#[derive(clap::Args)]
pub struct OffboardArgs {
    /// Its id or slug
    tenant: String,
    /// How long its data is kept; `tenant resume` cancels until then [default: 30d]
    #[arg(long, value_name = "DURATION",
        value_parser = |text: &str| Span::try_from(text.to_owned()))]
    retention: Option<Span>,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    ending: Ending,
}

pub async fn set_tier(client: &mut Client, args: SetTierArgs) -> Result<()> {
    let route = format!("/tenants/{}/tier-change", client.tenant_id(&args.tenant).await?);
    let tier = args.tier.or(args.tier_option).unwrap_or_default();
    let planning = TierChange { tier: tier.clone(), dry_run: true };
    let plan: TierPlan = client.send(client.request(Method::POST, &route).json(&planning)).await?;
    if args.dry_run {
        args.ending.format.print(&plan, describe)?;
        if !plan.possible {
            bail!("the tenant's data cannot be moved\n{}", plan.obstacles().join("\n"));
        }
        return Ok(());
    }
    // If the plan is not possible, the request below is refused with the reason.
    if plan.possible {
        plan.warnings().for_each(|warning| confirm::warn(warning));
        if plan.removes_data() {
            let question = format!("Move {} to {tier}, and remove that data?", args.tenant);
            args.confirmation.require(args.ending.format, &question)?;
        }
    }
    let change = TierChange { tier, dry_run: false };
    let tenant = client.send(client.request(Method::POST, &route).json(&change)).await?;
    args.ending.finish(client, tenant, Kind::TierChange).await
}

fn describe(plan: &TierPlan) -> String {
    let rows = plan.resources.iter().map(|change| {
        let [from, to] = [change.from, change.to].map(output::or_dash);
        [change.resource.clone(), change.change.to_string(), from, to]
    });
    let table = output::headed_table(["RESOURCE", "CHANGE", "FROM", "TO"], rows);
    let revived = plan.resources.iter().filter(|change| change.revives);
    let mut sentences: Vec<_> = revived
        .map(|change| format!("{} comes back with its retained data.", change.resource))
        .collect();
    sentences.extend(plan.warnings().chain(&plan.effects).cloned());
    let text = format!("From {} to {}:\n\n{table}\n\n{}", plan.from, plan.to, sentences.join("\n"));
    text.trim_end().to_owned()
}

pub async fn offboard(client: &mut Client, args: OffboardArgs) -> Result<()> {
    let id = client.tenant_id(&args.tenant).await?;
    let retention = args.retention.unwrap_or(Span(DEFAULT_RETENTION));
    let when =
        if retention.0.is_zero() { "at once".to_owned() } else { format!("after {retention}") };
    let lost = belongings(client, id).await?;
    confirm::warn(&format!("Offboarding {} destroys {lost} {when}.", args.tenant));
    args.confirmation.require(args.ending.format, "Offboard it?")?;
    let request = client.request(Method::DELETE, &format!("/tenants/{id}"));
    let tenant = client.send(request.query(&[("retention", args.retention)])).await?;
    args.ending.finish(client, tenant, Kind::Offboarding).await
}

/// What deleting the tenant destroys, in words.
pub async fn belongings(client: &mut Client, id: TenantId) -> Result<String> {
    let resources = client.list::<Resource>("/resources", &[("tenant_id", id)], None).await?.items;
    Ok(provisioning::describe_belongings(&resources))
}
