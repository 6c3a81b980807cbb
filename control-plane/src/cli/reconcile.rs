//! `tenantry reconcile`: compares Tenantry's records with what really exists, and repairs them.

use anyhow::{Result, bail};
use foundation::hold;
use provisioning::reconcile::{Finding, FindingKind, Reconciliation, Repairs};
use serde::Serialize;

use super::client::Client;
use super::confirm::Confirmation;
use super::output::{self, Format, or_dash};
use super::progress::Poller;

#[derive(clap::Args)]
pub struct Args {
    /// Provision a resource again if it is in the registry but no longer exists. It will be empty
    #[arg(long)]
    recreate_missing: bool,
    /// Remove resources that this installation created but that are not in its registry. They are
    /// closed now, and destroyed with their data after the keep_removed period
    #[arg(long)]
    remove_orphans: bool,
    /// Update the registry to match what each tenant database records about itself. This destroys
    /// nothing
    #[arg(long)]
    update_registry: bool,
    /// After a restore: update the registry, then end the hold so that the paused jobs run
    #[arg(long)]
    release: bool,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    format: Format,
}

/// What `--json` prints.
#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    reconciliation: Reconciliation,
    findings: Vec<Finding>,
}

pub async fn run(args: Args) -> Result<()> {
    let client = &mut Client::connect().await?;
    let can_remove_data = args.remove_orphans || args.release;
    if can_remove_data && args.confirmation.is_interactive(args.format) {
        confirm_removals(client, &args).await?;
    }

    let repairs = Repairs {
        recreate_missing: args.recreate_missing,
        remove_orphans: args.remove_orphans,
        update_registry: args.update_registry,
        release: args.release,
    };
    let report = reconcile(client, repairs).await?;
    args.format.print(&report, |report| describe(report, &args))?;

    if args.release && report.reconciliation.is_held {
        bail!(
            "the installation is still held, because not every database could be compared with \
             the registry; see the findings"
        );
    }
    let unrepaired = report.findings.iter().filter(|finding| !finding.repaired).count();
    if unrepaired > 0 {
        bail!("not repaired: {unrepaired}");
    }
    Ok(())
}

/// Runs a reconciliation without repairs, shows what the repairs would remove, and asks to go on.
async fn confirm_removals(client: &mut Client, args: &Args) -> Result<()> {
    let mut removals = reconcile(client, Repairs::default()).await?.findings;
    removals.retain(|finding| match finding.kind {
        FindingKind::Orphaned => args.remove_orphans,
        FindingKind::Held => args.release,
        _ => false,
    });
    if removals.is_empty() {
        return Ok(());
    }
    output::print_text(&format!("{}\n", findings_table(&removals)))?;
    args.confirmation.require(args.format, "This leads to removing that data. Go on?")
}

/// Starts a reconciliation on the server and waits for it to finish.
async fn reconcile(client: &mut Client, repairs: Repairs) -> Result<Report> {
    let mut reconciliation: Reconciliation = client.post_json("/reconciliations", &repairs).await?;
    let route = format!("/reconciliations/{}", reconciliation.id);

    let mut poller = Poller::new();
    while reconciliation.finished_at.is_none() {
        poller.set_status(format!("{} resources checked", reconciliation.checked));
        reconciliation = poller.poll(client, &route).await?;
    }
    drop(poller);

    let findings = client.list(&format!("{route}/findings"), &(), None).await?.items;
    Ok(Report { reconciliation, findings })
}

fn describe(Report { reconciliation, findings }: &Report, args: &Args) -> String {
    let mut text =
        format!("Resources checked: {}. Findings: {}.", reconciliation.checked, findings.len());
    if reconciliation.unanswered > 0 {
        text +=
            &format!(" Not verified, since `check` gave no answer: {}.", reconciliation.unanswered);
    }
    if !findings.is_empty() {
        text += &format!("\n\n{}", findings_table(findings));
    }
    if reconciliation.is_held {
        text += &format!(
            "\n\nThis installation was restored from a backup, and is held. {}\nWhen you have read \
             the findings, run `tenantry reconcile --release`.",
            hold::EFFECT
        );
    } else if args.release {
        text += "\n\nThe installation is released: no job is held.";
    }
    text
}

fn findings_table(findings: &[Finding]) -> String {
    let rows = findings.iter().map(|finding| {
        let kind = match (finding.kind, finding.repaired) {
            (FindingKind::Held, true) => "held, released".to_owned(),
            (kind, true) => format!("{kind}, repaired"),
            (kind, false) => kind.to_string(),
        };
        [kind, finding.subject.clone(), or_dash(finding.tenant_id), finding.detail.clone()]
    });
    output::table_with_header(["FINDING", "OF", "TENANT", "DETAIL"], rows)
}
