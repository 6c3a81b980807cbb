//! Turns a workflow's steps into the rows of a timeline.

use foundation::{DateTime, text};
use onboarding::{WorkflowStatus, WorkflowStep, WorkflowView};
use provisioning::Role;

use crate::ui::Tone;

pub struct Row<'a> {
    pub step: &'a WorkflowStep,
    pub title: &'static str,
    pub description: String,
    pub progress: Progress,
    pub is_current: bool,
    /// The role of the resources that the step is working on, if it is the current step.
    pub resource_role: Option<Role>,
}

/// How far a step has come.
pub struct Progress {
    pub tone: Tone,
    /// The step's status in words or, for a completed step, the time that it took.
    pub label: String,
    pub time: Option<DateTime>,
}

impl Progress {
    fn new(tone: Tone, label: impl Into<String>, time: Option<DateTime>) -> Self {
        Self { tone, label: label.into(), time }
    }

    fn of_current_step(workflow: &WorkflowView, step: &WorkflowStep) -> Self {
        if workflow.is_held {
            return Self::new(Tone::Held, "Held", None);
        }
        match workflow.status {
            WorkflowStatus::Failed if workflow.undoing => {
                Self::new(Tone::Bad, "Could not be undone", None)
            }
            WorkflowStatus::Failed => Self::new(Tone::Bad, "Failed", step.started_at),
            WorkflowStatus::RollingBack => Self::new(Tone::Warning, "Undoing", None),
            WorkflowStatus::Retrying => Self::new(Tone::Warning, "Retrying", step.started_at),
            WorkflowStatus::Waiting => Self::new(Tone::Held, "Kept until", workflow.delete_after),
            _ => Self::new(Tone::Busy, "In progress", step.started_at),
        }
    }

    fn of_other_step(step: &WorkflowStep) -> Self {
        if step.undone_at.is_some() {
            Self::new(Tone::Idle, "Undone", step.undone_at)
        } else if let Some(completed_at) = step.completed_at {
            let elapsed = completed_at - step.started_at.unwrap_or(completed_at);
            Self::new(Tone::Good, text::duration(elapsed), Some(completed_at))
        } else {
            Self::new(Tone::Idle, "", None)
        }
    }
}

pub fn rows(workflow: &WorkflowView) -> Vec<Row<'_>> {
    workflow.steps.iter().map(|step| row(workflow, step)).collect()
}

fn row<'a>(workflow: &WorkflowView, step: &'a WorkflowStep) -> Row<'a> {
    let is_current = workflow.current.as_ref() == Some(&step.state);
    let (progress, resource_role) = if is_current {
        (Progress::of_current_step(workflow, step), resource_role(&step.state))
    } else {
        (Progress::of_other_step(step), None)
    };

    let (title, result) = title_and_result(&step.state);
    let description = if step.completed_at.is_some() || result.is_empty() {
        result.to_owned()
    } else {
        let (first_letter, rest) = result.split_at(1);
        format!("Done when {}{rest}", first_letter.to_lowercase())
    };
    Row { step, title, description, progress, is_current, resource_role }
}

fn resource_role(state: &str) -> Option<Role> {
    match state {
        "TENANT_PROVISIONED" | "RESOURCES_UPDATED" | "RESOURCES_REMOVED" => Some(Role::Current),
        "RESOURCES_PROVISIONED" | "DATA_MOVED" => Some(Role::Incoming),
        "OLD_RESOURCES_RETIRED" => Some(Role::Outgoing),
        _ => None,
    }
}

/// The title of the step that reaches `state`.
pub fn step_title(state: &str) -> &'static str {
    title_and_result(state).0
}

/// A step's title, and a sentence that is true once the step has completed.
fn title_and_result(state: &str) -> (&'static str, &'static str) {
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
