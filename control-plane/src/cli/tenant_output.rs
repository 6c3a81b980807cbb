//! Prints a tenant and the steps of its workflow, after waiting for the workflow if asked to.

use anyhow::{Result, bail};
use onboarding::{TenantView, WorkflowKind, WorkflowStatus, WorkflowStep, WorkflowView};

use super::client::Client;
use super::output::{self, Format};
use super::progress;

/// The `--wait` and `--json` options of a command that starts a long operation.
#[derive(clap::Args)]
pub struct WaitOptions {
    /// Wait until the operation ends and show its progress. Exit with 1 if it fails
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub format: Format,
}

impl WaitOptions {
    /// Prints the tenant. With `--wait`, it first waits for the tenant's workflow of this kind, and
    /// returns an error if that workflow failed, was rolled back after an error, or is on hold.
    pub async fn print_tenant(
        self,
        client: &mut Client,
        tenant: TenantView,
        kind: WorkflowKind,
    ) -> Result<()> {
        if !self.wait {
            return self.format.print(&tenant, tenant_table);
        }
        let workflow = progress::wait_for_workflow(client, tenant.id, kind).await?;
        let tenant: TenantView = client.get(&format!("/tenants/{}", tenant.id)).await?;
        self.format.print(&tenant, tenant_table)?;

        if workflow.is_held {
            bail!("the {} is {}", kind.label(), foundation::hold::CAUSE);
        }
        match (workflow.status, workflow.error) {
            (WorkflowStatus::Failed, Some(cause)) => {
                let effect = match kind {
                    WorkflowKind::Offboarding => ", which goes on with destroying its data",
                    WorkflowKind::Onboarding | WorkflowKind::TierChange => "",
                };
                bail!("{cause}\nFix that and run `tenantry tenant retry {}`{effect}.", tenant.slug)
            }
            (WorkflowStatus::RolledBack, Some(cause)) => {
                bail!("{cause}\nThe tenant stays on {}.", tenant.tier)
            }
            _ => Ok(()),
        }
    }
}

pub fn tenant_table(tenant: &TenantView) -> String {
    let onboarding = &tenant.onboarding;
    let billing = match &tenant.billing.error {
        Some(error) => format!("{}: {error}", tenant.billing.status),
        None => tenant.billing.status.to_string(),
    };
    let mut rows = vec![
        ("Id", tenant.id.to_string()),
        ("Name", tenant.name.clone()),
        ("Slug", tenant.slug.to_string()),
        ("Tier", tenant.tier.clone()),
        ("Status", tenant.status.to_string()),
        ("Onboarding", format!("{}, at {}", onboarding.status, onboarding.state)),
        ("Billing", billing),
        ("Created", output::timestamp(tenant.created_at)),
    ];

    // `workflow` is the latest tier change or offboarding, if the tenant has had one.
    let mut latest_error = &onboarding.error;
    if let Some(workflow) = &tenant.workflow {
        rows.push(("Workflow", format!("{}, {}", workflow.kind.label(), workflow.status)));
        latest_error = &workflow.error;
    }
    if let Some(error) = latest_error {
        rows.push(("Error", error.clone()));
    }
    output::table(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}

pub fn steps_table(workflow: &WorkflowView) -> String {
    let rows = workflow.steps.iter().map(|step| {
        [
            step.state.clone(),
            step.attempts.to_string(),
            step_status(workflow, step),
            progress::step_duration(step),
        ]
    });
    output::table_with_header(["STEP", "ATTEMPTS", "STATUS", "TOOK"], rows)
}

fn step_status(workflow: &WorkflowView, step: &WorkflowStep) -> String {
    if workflow.current.as_ref() == Some(&step.state) {
        workflow.status.to_string()
    } else if let Some(time) = step.undone_at {
        format!("undone {}", output::timestamp(time))
    } else if let Some(time) = step.completed_at {
        format!("done {}", output::timestamp(time))
    } else {
        "-".to_owned()
    }
}
