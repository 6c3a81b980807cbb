//! A workflow's steps as the rows of a timeline.

use foundation::{DateTime, text};
use onboarding::{WorkflowStatus, WorkflowStep, WorkflowView};
use provisioning::Role;

pub struct Row<'a> {
    pub step: &'a WorkflowStep,
    pub title: &'static str,
    pub about: String,
    /// A class of the stylesheet.
    pub tone: &'static str,
    /// Where the step stands, in a word or as the time it took.
    pub outcome: String,
    pub at: Option<DateTime>,
    pub is_current: bool,
    /// The resources that it is working on.
    pub resources: Option<Role>,
}

pub fn rows(workflow: &WorkflowView) -> Vec<Row<'_>> {
    workflow.steps.iter().map(|step| row(workflow, step)).collect()
}

fn row<'a>(workflow: &WorkflowView, step: &'a WorkflowStep) -> Row<'a> {
    let is_current = workflow.current.as_ref() == Some(&step.state);
    let (tone, outcome, at) = match (workflow.status, step.undone_at, step.completed_at) {
        _ if is_current && workflow.is_held => ("held", "Held".to_owned(), None),
        (WorkflowStatus::Failed, ..) if is_current && workflow.undoing => {
            ("bad", "Could not be undone".to_owned(), None)
        }
        (WorkflowStatus::Failed, ..) if is_current => ("bad", "Failed".to_owned(), step.started_at),
        (WorkflowStatus::RollingBack, ..) if is_current => ("warn", "Undoing".to_owned(), None),
        (WorkflowStatus::Retrying, ..) if is_current => {
            ("warn", "Retrying".to_owned(), step.started_at)
        }
        (WorkflowStatus::Waiting, ..) if is_current => {
            ("held", "Kept until".to_owned(), workflow.delete_after)
        }
        _ if is_current => ("busy", "In progress".to_owned(), step.started_at),
        (_, Some(undone), _) => ("idle", "Undone".to_owned(), Some(undone)),
        (_, _, Some(done)) => {
            ("good", text::duration(done - step.started_at.unwrap_or(done)), Some(done))
        }
        _ => ("idle", String::new(), None),
    };
    let (title, about) = describe(&step.state);
    let about = match step.completed_at {
        None if !about.is_empty() => {
            format!("Done when {}{}", about[..1].to_lowercase(), &about[1..])
        }
        _ => about.to_owned(),
    };
    let resources = match step.state.as_str() {
        _ if !is_current => None,
        "TENANT_PROVISIONED" | "RESOURCES_UPDATED" | "RESOURCES_REMOVED" => Some(Role::Current),
        "RESOURCES_PROVISIONED" | "DATA_MOVED" => Some(Role::Incoming),
        "OLD_RESOURCES_RETIRED" => Some(Role::Outgoing),
        _ => None,
    };
    Row { step, title, about, tone, outcome, at, is_current, resources }
}

pub fn describe(state: &str) -> (&'static str, &'static str) {
    match state {
        "TENANT_CREATED" => ("Create the tenant", "The record exists and its slug is reserved."),
        "TENANT_PROVISIONED" => ("Provision resources", "Each resource of the tier is ready."),
        "BILLING_INITIALIZED" => ("Set up billing", "The billing account is open."),
        "USER_CREATED" => ("Create the admin", "The tenant has a directory and its first admin."),
        "TENANT_ACTIVATED" => ("Activate", "Sign-in is allowed and the admin is invited."),
        "RESOURCES_PROVISIONED" => ("Provision what is new", "The new tier's resources are ready."),
        "DATA_MOVED" => ("Move the data", "The data is copied. Writes are refused meanwhile."),
        "TIER_SWITCHED" => ("Switch", "Registry, tier and billing change together."),
        "RESOURCES_UPDATED" => ("Update what stays", "Provisioners hear of the new tier."),
        "OLD_RESOURCES_RETIRED" => {
            ("Retire what is old", "It is closed to writes and retained, or removed.")
        }
        "TENANT_SUSPENDED" => ("Suspend", "No one gets a token."),
        "BILLING_CANCELLED" => ("Cancel billing", "Billing has stopped, so the retention is free."),
        "RETENTION_ENDED" => ("Retain", "The retention is over. Until then nothing is lost."),
        "RESOURCES_REMOVED" => ("Remove resources", "Each is removed and checked to be gone."),
        "USERS_ERASED" => ("Erase users", "Accounts that belong nowhere else go too."),
        "TENANT_DELETED" => ("Delete", "Personal data is erased and the slug is free."),
        _ => ("Step", ""),
    }
}
