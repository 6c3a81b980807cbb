//! `tenantry resource ...` and `tenantry reconcile`.

use anyhow::{Result, bail};
use provisioning::reconcile::{Finding, Reconciliation, Repairs};
use provisioning::{Resource, ResourceFilter, ResourceId, ResourceLog, ResourceStatus};
use reqwest::Method;
use serde::Serialize;
use tenants::Placement;

use super::client::Client;
use super::output::{self, Format, or_dash};
use super::progress::Watch;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the registry; --json includes each resource's outputs
    List(ListArgs),
    /// Print the end of what a resource's script last printed
    Log {
        /// The resource's id
        id: ResourceId,
    },
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only those of the tenant with this id or slug
    #[arg(long)]
    tenant: Option<String>,
    /// Only instances of this resource
    #[arg(long)]
    name: Option<String>,
    /// pool, bridge or silo
    #[arg(long)]
    placement: Option<Placement>,
    /// Such as ready or failed
    #[arg(long)]
    status: Option<ResourceStatus>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct ReconcileArgs {
    /// Provision again what is registered but gone; it comes back empty
    #[arg(long)]
    recreate_missing: bool,
    /// Destroy what this installation made but its registry does not know
    #[arg(long)]
    remove_orphans: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(command: Command) -> Result<()> {
    let client = &mut Client::connect().await?;
    match command {
        Command::List(args) => list(client, args).await,
        Command::Log { id } => {
            output::text(&client.get::<ResourceLog>(&format!("/resources/{id}/log")).await?.log)
        }
    }
}

async fn list(client: &mut Client, args: ListArgs) -> Result<()> {
    let ListArgs { tenant, name, placement, status, format } = args;
    let tenant_id = match tenant {
        Some(reference) => Some(client.tenant_id(&reference).await?),
        None => None,
    };
    let filter = ResourceFilter { tenant_id, name, placement, status, role: None };
    format.print(&client.list::<Resource>("/resources", &filter, None).await?, |page| {
        let rows = page.items.iter().map(|row| {
            let (tenant, version) = (or_dash(row.tenant_id), or_dash(row.version.as_ref()));
            [
                &row.id as &dyn ToString,
                &row.name,
                &row.placement,
                &row.role,
                &row.status,
                &version,
                &tenant,
            ]
            .map(ToString::to_string)
        });
        output::headed_table(
            ["ID", "NAME", "PLACEMENT", "ROLE", "STATUS", "VERSION", "TENANT"],
            rows,
        )
    })
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    reconciliation: Reconciliation,
    findings: Vec<Finding>,
}

pub async fn reconcile(args: ReconcileArgs) -> Result<()> {
    let client = &mut Client::connect().await?;
    let repairs =
        Repairs { recreate_missing: args.recreate_missing, remove_orphans: args.remove_orphans };
    let request = client.request(Method::POST, "/reconciliations").json(&repairs);
    let mut reconciliation: Reconciliation = client.send(request).await?;
    let route = format!("/reconciliations/{}", reconciliation.id);
    let mut watch = Watch::new();
    while reconciliation.finished_at.is_none() {
        watch.doing(format!("{} resources checked", reconciliation.checked));
        reconciliation = watch.poll(client, &route).await?;
    }
    drop(watch);
    let findings = client.list(&format!("{route}/findings"), &(), None).await?.items;
    let outcome = Outcome { reconciliation, findings };
    args.format.print(&outcome, describe)?;
    match outcome.findings.iter().filter(|finding| !finding.repaired).count() {
        0 => Ok(()),
        open => bail!("not repaired: {open}"),
    }
}

fn describe(Outcome { reconciliation, findings }: &Outcome) -> String {
    let mut text =
        format!("Resources checked: {}. Findings: {}.", reconciliation.checked, findings.len());
    if reconciliation.unanswered > 0 {
        text +=
            &format!(" Not verified, since `check` gave no answer: {}.", reconciliation.unanswered);
    }
    let rows = findings.iter().map(|finding| {
        let kind = format!("{}{}", finding.kind, if finding.repaired { ", repaired" } else { "" });
        [kind, finding.subject.clone(), or_dash(finding.tenant_id), finding.detail.clone()]
    });
    match findings.is_empty() {
        true => text,
        false => format!(
            "{text}\n\n{}",
            output::headed_table(["FINDING", "OF", "TENANT", "DETAIL"], rows)
        ),
    }
}
