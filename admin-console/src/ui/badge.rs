//! Coloured labels that show a status, and the console's label for each kind of status.

use std::fmt;

use askama::Template;
use askama::filters::HtmlSafe;
use billing_adapter::SyncStatus;
use identity::MemberStatus;
use onboarding::{TenantView, WorkflowKind, WorkflowStatus};
use provisioning::rollouts::RolloutStatus;
use provisioning::{Resource, ResourceStatus};
use tenants::Status;
use webhooks::DeliveryStatus;

/// The colour of a badge, a notice or a timeline's step. It displays as its CSS class.
#[derive(Clone, Copy, PartialEq)]
pub enum Tone {
    Good,
    Bad,
    Warning,
    /// Work is in progress.
    Busy,
    /// Work has started and is paused. Only a timeline's steps have a style for it.
    Held,
    /// Nothing is happening, and nothing is wrong.
    Idle,
}

impl fmt::Display for Tone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Good => "good",
            Self::Bad => "bad",
            Self::Warning => "warn",
            Self::Busy => "busy",
            Self::Held => "held",
            Self::Idle => "idle",
        })
    }
}

#[derive(Template)]
#[template(source = r#"<span class="badge {{ tone }}">{{ text }}</span>"#, ext = "html")]
pub struct Badge {
    pub tone: Tone,
    pub text: String,
}

impl Badge {
    pub fn new(tone: Tone, text: impl Into<String>) -> Self {
        Self { tone, text: text.into() }
    }
}

impl HtmlSafe for Badge {}

/// Something whose status the console shows as a badge, in English.
pub trait HasBadge {
    fn badge(&self) -> Badge;
}

/// A workflow that has failed or is running tells an admin more than the tenant's own status.
impl HasBadge for TenantView {
    fn badge(&self) -> Badge {
        if let Some(workflow) = &self.workflow {
            match (workflow.kind, workflow.status) {
                (WorkflowKind::Offboarding, WorkflowStatus::Failed) => {
                    return Badge::new(Tone::Bad, "Offboarding failed");
                }
                (WorkflowKind::TierChange, WorkflowStatus::Failed) => {
                    return Badge::new(Tone::Bad, "Tier change failed");
                }
                (WorkflowKind::TierChange, status) if status.is_in_progress() => {
                    return Badge::new(Tone::Busy, "Changing tier");
                }
                _ => {}
            }
        }
        match (self.status, self.onboarding.status) {
            (Status::Onboarding, WorkflowStatus::Failed) => {
                Badge::new(Tone::Bad, "Onboarding failed")
            }
            (Status::Onboarding, WorkflowStatus::Retrying) => Badge::new(Tone::Warning, "Retrying"),
            (Status::Onboarding, WorkflowStatus::RollingBack) => {
                Badge::new(Tone::Warning, "Rolling back")
            }
            (Status::Deleted, WorkflowStatus::RolledBack) => Badge::new(Tone::Idle, "Rolled back"),
            (status, _) => status.badge(),
        }
    }
}

impl HasBadge for Status {
    fn badge(&self) -> Badge {
        match self {
            Self::Onboarding => Badge::new(Tone::Busy, "Onboarding"),
            Self::Active => Badge::new(Tone::Good, "Active"),
            Self::Suspended => Badge::new(Tone::Warning, "Suspended"),
            Self::Offboarding => Badge::new(Tone::Warning, "Offboarding"),
            Self::Deleted => Badge::new(Tone::Idle, "Deleted"),
        }
    }
}

impl HasBadge for Resource {
    fn badge(&self) -> Badge {
        if self.is_retained() && self.status == ResourceStatus::Ready {
            return Badge::new(Tone::Idle, "Retained");
        }
        self.status.badge()
    }
}

impl HasBadge for ResourceStatus {
    fn badge(&self) -> Badge {
        match self {
            Self::Pending => Badge::new(Tone::Idle, "Waiting"),
            Self::Provisioning => Badge::new(Tone::Busy, "Provisioning"),
            Self::Ready => Badge::new(Tone::Good, "Ready"),
            Self::Updating => Badge::new(Tone::Busy, "Updating"),
            Self::Moving => Badge::new(Tone::Busy, "Moving"),
            Self::Deprovisioning => Badge::new(Tone::Warning, "Removing"),
            Self::Removed | Self::Released => Badge::new(Tone::Idle, "Removed"),
            Self::Failed => Badge::new(Tone::Bad, "Failed"),
        }
    }
}

impl HasBadge for MemberStatus {
    fn badge(&self) -> Badge {
        match self {
            Self::Invited => Badge::new(Tone::Busy, "Invited"),
            Self::Active => Badge::new(Tone::Good, "Active"),
            Self::Disabled => Badge::new(Tone::Idle, "Disabled"),
        }
    }
}

impl HasBadge for SyncStatus {
    fn badge(&self) -> Badge {
        match self {
            Self::Pending => Badge::new(Tone::Idle, "Pending"),
            Self::Synced => Badge::new(Tone::Good, "Synced"),
            Self::Failed => Badge::new(Tone::Bad, "Failed"),
        }
    }
}

impl HasBadge for RolloutStatus {
    fn badge(&self) -> Badge {
        match self {
            Self::Running => Badge::new(Tone::Busy, "Running"),
            Self::Paused => Badge::new(Tone::Warning, "Paused"),
            Self::Failed => Badge::new(Tone::Bad, "Stopped"),
            Self::Completed => Badge::new(Tone::Good, "Completed"),
            Self::Superseded => Badge::new(Tone::Idle, "Superseded"),
        }
    }
}

impl HasBadge for DeliveryStatus {
    fn badge(&self) -> Badge {
        match self {
            Self::Pending => Badge::new(Tone::Warning, "Pending"),
            Self::Delivered => Badge::new(Tone::Good, "Delivered"),
            Self::Failed => Badge::new(Tone::Bad, "Failed"),
        }
    }
}
