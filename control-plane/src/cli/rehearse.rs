//! `tenantry rehearse`: tests a tier's provisioners on a temporary tenant.

use std::sync::{Arc, mpsc};

use anyhow::{Result, bail};
use provisioning::{RehearsalResult, Verdict};
use serde::Serialize;
use tenants::Status;

use super::output::{self, Format};
use crate::app::{App, Hooks};
use crate::config::{Config, ConfigError};

#[derive(clap::Args)]
pub struct Args {
    /// The tier whose provisioners to test
    #[arg(long)]
    tier: String,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    tier: String,
    passed: bool,
    /// One for each action that was tested on each resource.
    trials: Vec<RehearsalResult>,
}

pub async fn run(config: Config, Args { tier, format }: Args) -> Result<()> {
    config.tiers.choose(&tier).map_err(|problem| ConfigError(format!("--tier {problem}")))?;
    let app = App::open(Arc::new(config), &Hooks::default()).await?;

    // Each result is printed as it arrives, because a provisioner can take many minutes.
    let (sender, receiver) = mpsc::channel();
    let on_result = move |trial: RehearsalResult| {
        eprintln!("{} ({}): {} {}", trial.resource, trial.placement, trial.action, trial.verdict);
        sender.send(trial).ok();
    };
    let tenant = app.onboarding.rehearse(&tier, &on_result).await?;

    let trials: Vec<_> = receiver.try_iter().collect();
    let passed = trials.iter().all(|trial| trial.verdict != Verdict::Failed);
    let report = Report { tier, passed, trials };
    format.print(&report, |report| trials_table(&report.trials))?;

    if tenant.status != Status::Deleted {
        bail!(
            "a resource could not be removed; fix its provisioner, then run \
             `tenantry tenant rollback {}`",
            tenant.slug
        );
    }
    if !report.passed {
        bail!("the rehearsal of {} failed", report.tier);
    }
    Ok(())
}

fn trials_table(trials: &[RehearsalResult]) -> String {
    let rows = trials.iter().map(|trial| {
        [
            trial.resource.to_string(),
            trial.placement.to_string(),
            trial.action.to_string(),
            trial.verdict.to_string(),
            trial.detail.to_string(),
        ]
    });
    output::table_with_header(["RESOURCE", "PLACEMENT", "ACTION", "VERDICT", "DETAIL"], rows)
}
