//! `tenantry tenant set-tier` and `tenantry tenant offboard`.

use anyhow::{Result, bail};
use foundation::config::Span;
use onboarding::api::TierChange;
use onboarding::{Kind, TierPlan};
use reqwest::Method;

use super::client::Client;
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
    ending: Ending,
}

pub async fn set_tier(client: &mut Client, args: SetTierArgs) -> Result<()> {
    let route = format!("/tenants/{}/tier-change", client.tenant_id(&args.tenant).await?);
    let change = TierChange {
        tier: args.tier.or(args.tier_option).unwrap_or_default(),
        dry_run: args.dry_run,
    };
    let request = client.request(Method::POST, &route).json(&change);
    if !args.dry_run {
        let tenant = client.send(request).await?;
        return args.ending.finish(client, tenant, Kind::TierChange).await;
    }
    let plan: TierPlan = client.send(request).await?;
    args.ending.format.print(&plan, |plan| {
        let rows = plan.resources.iter().map(|change| {
            let [from, to] = [change.from, change.to].map(output::or_dash);
            [change.resource.clone(), change.change.to_string(), from, to]
        });
        let table = output::headed_table(["RESOURCE", "CHANGE", "FROM", "TO"], rows);
        let text =
            format!("From {} to {}:\n\n{table}\n\n{}", plan.from, plan.to, plan.effects.join("\n"));
        text.trim_end().to_owned()
    })?;
    if !plan.possible {
        bail!("the tenant's data cannot be moved\n{}", plan.obstacles().join("\n"));
    }
    Ok(())
}

pub async fn offboard(client: &mut Client, args: OffboardArgs) -> Result<()> {
    let route = format!("/tenants/{}", client.tenant_id(&args.tenant).await?);
    let request = client.request(Method::DELETE, &route).query(&[("retention", args.retention)]);
    let tenant = client.send(request).await?;
    args.ending.finish(client, tenant, Kind::Offboarding).await
}
