//! `tenantry reconcile`.

use anyhow::{Result, bail};
use foundation::hold;
use provisioning::reconcile::{Finding, FindingKind, Reconciliation, Repairs};
use reqwest::Method;
use serde::Serialize;

use super::client::Client;
use super::confirm::Confirmation;
use super::output::{self, Format, or_dash};
use super::progress::Watch;

#[derive(clap::Args)]
pub struct Args {
    /// Provision again what is registered but gone; it comes back empty
    #[arg(long)]
    recreate_missing: bool,
    /// Close what this installation made but its registry does not know, and destroy it with its
    /// data after keep_removed
    #[arg(long)]
    remove_orphans: bool,
    /// Bring the registry forward to what the databases say of themselves; it destroys nothing
    #[arg(long)]
    update_registry: bool,
    /// After a restore: update the registry, and then run the jobs that are held
    #[arg(long)]
    release: bool,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    reconciliation: Reconciliation,
    findings: Vec<Finding>,
}

pub async fn run(args: Args) -> Result<()> {
    let client = &mut Client::connect().await?;
    let repairs = Repairs {
        recreate_missing: args.recreate_missing,
        remove_orphans: args.remove_orphans,
        update_registry: args.update_registry,
        release: args.release,
    };
    if (args.remove_orphans || args.release) && args.confirmation.asks(args.format) {
        let preview = reconcile(client, Repairs::default()).await?;
        let is_removal = |finding: &&Finding| match finding.kind {
            FindingKind::Orphaned => args.remove_orphans,
            FindingKind::Held => args.release,
            _ => false,
        };
        let removals: Vec<_> = preview.findings.iter().filter(is_removal).collect();
        if !removals.is_empty() {
            output::text(&format!("{}\n", table(removals.into_iter())))?;
            args.confirmation.require(args.format, "This leads to removing that data. Go on?")?;
        }
    }
    let outcome = reconcile(client, repairs).await?;
    args.format.print(&outcome, |outcome| describe(outcome, args.release))?;
    if args.release && outcome.reconciliation.is_held {
        bail!(
            "the installation is still held, because not every database could be compared with \
             the registry; see the findings"
        );
    }
    match outcome.findings.iter().filter(|finding| !finding.repaired).count() {
        0 => Ok(()),
        open => bail!("not repaired: {open}"),
    }
}

async fn reconcile(client: &mut Client, repairs: Repairs) -> Result<Outcome> {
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
    Ok(Outcome { reconciliation, findings })
}

fn describe(Outcome { reconciliation, findings }: &Outcome, was_releasing: bool) -> String {
    let mut text =
        format!("Resources checked: {}. Findings: {}.", reconciliation.checked, findings.len());
    if reconciliation.unanswered > 0 {
        text +=
            &format!(" Not verified, since `check` gave no answer: {}.", reconciliation.unanswered);
    }
    if !findings.is_empty() {
        text += &format!("\n\n{}", table(findings.iter()));
    }
    if reconciliation.is_held {
        text += &format!(
            "\n\nThis installation was restored from a backup, and is held. {}\nWhen you have read \
             the findings, run `tenantry reconcile --release`.",
            hold::EFFECT
        );
    } else if was_releasing {
        text += "\n\nThe installation is released: no job is held.";
    }
    text
}

fn table<'a>(findings: impl Iterator<Item = &'a Finding>) -> String {
    let rows = findings.map(|finding| {
        let kind = match (finding.kind, finding.repaired) {
            (FindingKind::Held, true) => "held, released".to_owned(),
            (kind, true) => format!("{kind}, repaired"),
            (kind, false) => kind.to_string(),
        };
        [kind, finding.subject.clone(), or_dash(finding.tenant_id), finding.detail.clone()]
    });
    output::headed_table(["FINDING", "OF", "TENANT", "DETAIL"], rows)
}
