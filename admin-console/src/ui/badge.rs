//! How statuses, times and numbers are written.

use askama::Template;
use billing_adapter::SyncStatus;
use foundation::DateTime;
use identity::MemberStatus;
use onboarding::{Kind, TenantView, WorkflowStatus};
use provisioning::rollouts::RolloutStatus;
use provisioning::{Resource, ResourceStatus};
use serde_json::Value;
use tenants::Status;
use webhooks::DeliveryStatus;

/// A status at a glance. Its tone is a class of the stylesheet.
#[derive(Clone, Copy, Template)]
#[template(source = r#"<span class="badge {{ tone }}">{{ text }}</span>"#, ext = "html")]
pub struct Badge {
    pub tone: &'static str,
    pub text: &'static str,
}

impl askama::filters::HtmlSafe for Badge {}

pub trait Badged {
    fn tone_and_text(&self) -> (&'static str, &'static str);

    fn badge(&self) -> Badge {
        let (tone, text) = self.tone_and_text();
        Badge { tone, text }
    }
}

impl Badged for TenantView {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        let later = self.workflow.as_ref().map(|workflow| (workflow.kind, workflow.status));
        match later {
            Some((Kind::Offboarding, WorkflowStatus::Failed)) => {
                return ("bad", "Offboarding failed");
            }
            Some((Kind::TierChange, WorkflowStatus::Failed)) => {
                return ("bad", "Tier change failed");
            }
            Some((Kind::TierChange, status)) if status.is_moving() => {
                return ("busy", "Changing tier");
            }
            _ => {}
        }
        match (self.status, self.onboarding.status) {
            (Status::Onboarding, WorkflowStatus::Failed) => ("bad", "Onboarding failed"),
            (Status::Onboarding, WorkflowStatus::Retrying) => ("warn", "Retrying"),
            (Status::Onboarding, WorkflowStatus::RollingBack) => ("warn", "Rolling back"),
            (Status::Deleted, WorkflowStatus::RolledBack) => ("idle", "Rolled back"),
            (status, _) => status.tone_and_text(),
        }
    }
}

impl Badged for Status {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        match self {
            Self::Onboarding => ("busy", "Onboarding"),
            Self::Active => ("good", "Active"),
            Self::Suspended => ("warn", "Suspended"),
            Self::Offboarding => ("warn", "Offboarding"),
            Self::Deleted => ("idle", "Deleted"),
        }
    }
}

impl Badged for Resource {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        if self.is_retained() && self.status == ResourceStatus::Ready {
            return ("idle", "Retained");
        }
        self.status.tone_and_text()
    }
}

impl Badged for ResourceStatus {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        match self {
            Self::Pending => ("idle", "Waiting"),
            Self::Provisioning => ("busy", "Provisioning"),
            Self::Ready => ("good", "Ready"),
            Self::Updating => ("busy", "Updating"),
            Self::Moving => ("busy", "Moving"),
            Self::Deprovisioning => ("warn", "Removing"),
            Self::Removed | Self::Released => ("idle", "Removed"),
            Self::Failed => ("bad", "Failed"),
        }
    }
}

impl Badged for MemberStatus {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        match self {
            Self::Invited => ("busy", "Invited"),
            Self::Active => ("good", "Active"),
            Self::Disabled => ("idle", "Disabled"),
        }
    }
}

impl Badged for SyncStatus {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        match self {
            Self::Pending => ("idle", "Pending"),
            Self::Synced => ("good", "Synced"),
            Self::Failed => ("bad", "Failed"),
        }
    }
}

impl Badged for RolloutStatus {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        match self {
            Self::Running => ("busy", "Running"),
            Self::Paused => ("warn", "Paused"),
            Self::Failed => ("bad", "Stopped"),
            Self::Completed => ("good", "Completed"),
            Self::Superseded => ("idle", "Superseded"),
        }
    }
}

impl Badged for DeliveryStatus {
    fn tone_and_text(&self) -> (&'static str, &'static str) {
        match self {
            Self::Pending => ("warn", "Pending"),
            Self::Delivered => ("good", "Delivered"),
            Self::Failed => ("bad", "Failed"),
        }
    }
}

/// A time in UTC, with the exact instant as its tooltip.
#[derive(Template)]
#[template(
    ext = "html",
    source = r#"<time datetime="{{ at.to_rfc3339() }}" title="{{ at }}">
    {{- at.format(format) }}</time>"#
)]
pub struct Moment {
    pub(super) at: DateTime,
    pub(super) format: &'static str,
}

impl askama::filters::HtmlSafe for Moment {}

pub trait Dated {
    fn day(&self) -> Moment;
    fn minute(&self) -> Moment;
    fn second(&self) -> Moment;
}

impl Dated for DateTime {
    fn day(&self) -> Moment {
        Moment { at: *self, format: "%-d %b %Y" }
    }

    fn minute(&self) -> Moment {
        Moment { at: *self, format: "%-d %b %Y, %H:%M UTC" }
    }

    fn second(&self) -> Moment {
        Moment { at: *self, format: "%-d %b, %H:%M:%S" }
    }
}

/// An event's type as words: `tenant.metadata_changed` is "Tenant metadata changed".
pub fn sentence(name: &str) -> String {
    let mut words = name.replace("sign_in", "sign-in").replace(['.', '_'], " ");
    if let Some(first) = words.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    words
}

/// A JSON value as a person would write it.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => {
            let filled = fields.iter().filter(|(_, value)| !value.is_null());
            filled
                .map(|(name, value)| format!("{name}: {}", plain(value)))
                .collect::<Vec<_>>()
                .join(", ")
        }
        other => other.to_string(),
    }
}

/// A count with a narrow space between its thousands, which no language misreads.
pub fn figure(count: impl std::fmt::Display) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join("\u{202f}")
}

pub fn capitalised(text: &str) -> String {
    let mut rest = text.chars();
    rest.next().into_iter().flat_map(char::to_uppercase).chain(rest).collect()
}
