//! `tenantry rehearse`

use std::sync::{Arc, mpsc};

use anyhow::{Result, bail};
use provisioning::{Trial, Verdict};
use serde::Serialize;
use tenants::Status;

use super::output::{self, Format};
use crate::app::{App, Hooks};
use crate::config::{Config, ConfigError};

#[derive(clap::Args)]
pub struct Args {
    /// The tier whose provisioners to try
    #[arg(long)]
    tier: String,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Report {
    tier: String,
    passed: bool,
    trials: Vec<Trial>,
}

pub async fn run(config: Config, Args { tier, format }: Args) -> Result<()> {
    config.tiers.choose(&tier).map_err(|problem| ConfigError(format!("--tier {problem}")))?;
    let app = App::open(Arc::new(config), &Hooks::default()).await?;
    let (sender, trials) = mpsc::channel();
    let tell = move |trial: Trial| {
        eprintln!("{} ({}): {} {}", trial.resource, trial.placement, trial.action, trial.verdict);
        sender.send(trial).ok();
    };
    let tenant = app.onboarding.rehearse(&tier, &tell).await?;
    let trials: Vec<_> = trials.try_iter().collect();
    let report =
        Report { tier, passed: trials.iter().all(|t| t.verdict != Verdict::Failed), trials };
    format.print(&report, |report| {
        let rows =
            report.trials.iter().map(|Trial { resource, placement, action, verdict, detail }| {
                [resource as &dyn ToString, placement, action, verdict, detail]
                    .map(ToString::to_string)
            });
        output::headed_table(["RESOURCE", "PLACEMENT", "ACTION", "VERDICT", "DETAIL"], rows)
    })?;
    if tenant.status != Status::Deleted {
        bail!(
            "something is left; mend its provisioner, then run `tenantry tenant rollback {}`",
            tenant.slug
        );
    }
    if !report.passed {
        bail!("the rehearsal of {} failed", report.tier);
    }
    Ok(())
}
