//! What the CLI prints of a tenant and its workflow.

use anyhow::{Result, bail};
use onboarding::{Kind, TenantView, WorkflowStatus, WorkflowView};

use super::client::Client;
use super::output::{self, Format};
use super::progress;

/// How a command that starts a workflow ends.
#[derive(clap::Args)]
pub struct Ending {
    /// Show progress until it has ended, and exit with 1 if it failed
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub format: Format,
}

impl Ending {
    pub async fn finish(self, client: &mut Client, tenant: TenantView, kind: Kind) -> Result<()> {
        if !self.wait {
            return self.format.print(&tenant, facts);
        }
        let workflow = progress::follow(client, tenant.id, kind).await?;
        let tenant: TenantView = client.get(&format!("/tenants/{}", tenant.id)).await?;
        self.format.print(&tenant, facts)?;
        if workflow.is_held {
            bail!("the {} is {}", kind.words(), foundation::hold::CAUSE);
        }
        match (workflow.status, workflow.error) {
            (WorkflowStatus::Failed, Some(cause)) => {
                let effect = match kind {
                    Kind::Offboarding => ", which goes on with destroying its data",
                    Kind::Onboarding | Kind::TierChange => "",
                };
                bail!("{cause}\nMend that and run `tenantry tenant retry {}`{effect}.", tenant.slug)
            }
            (WorkflowStatus::RolledBack, Some(cause)) => {
                bail!("{cause}\nThe tenant stays on {}.", tenant.tier)
            }
            _ => Ok(()),
        }
    }
}

pub fn facts(tenant: &TenantView) -> String {
    let onboarding = &tenant.onboarding;
    let facts = [
        ("Id", tenant.id.to_string()),
        ("Name", tenant.name.clone()),
        ("Slug", tenant.slug.to_string()),
        ("Tier", tenant.tier.clone()),
        ("Status", tenant.status.to_string()),
        ("Onboarding", format!("{}, at {}", onboarding.status, onboarding.state)),
        (
            "Billing",
            [tenant.billing.status.to_string()]
                .into_iter()
                .chain(tenant.billing.error.clone())
                .collect::<Vec<_>>()
                .join(": "),
        ),
        ("Created", output::time(tenant.created_at)),
    ];
    let later = tenant.workflow.as_ref();
    let error =
        later.map_or(&onboarding.error, |later| &later.error).clone().map(|error| ("Error", error));
    let later =
        later.map(|later| ("Workflow", format!("{}, {}", later.kind.words(), later.status)));
    output::table(
        facts.into_iter().chain(later).chain(error).map(|(label, value)| [label.to_owned(), value]),
    )
}

pub fn steps(workflow: &WorkflowView) -> String {
    let rows = workflow.steps.iter().map(|step| {
        let status = match (step.undone_at, step.completed_at) {
            _ if workflow.current.as_ref() == Some(&step.state) => workflow.status.to_string(),
            (Some(at), _) => format!("undone {}", output::time(at)),
            (_, Some(at)) => format!("done {}", output::time(at)),
            _ => "-".to_owned(),
        };
        [step.state.clone(), step.attempts.to_string(), status, progress::took(step)]
    });
    output::headed_table(["STEP", "ATTEMPTS", "STATUS", "TOOK"], rows)
}
