//! The events that a workflow records in the audit log.

use foundation::TenantId;
use foundation::events::Event;
use serde::Serialize;

use crate::workflow::{Workflow, WorkflowKind};

/// A change in a workflow's status that is worth an event.
#[derive(Clone, Copy)]
pub enum Transition {
    Started,
    Failed,
    Retried,
    RollbackStarted,
    RolledBack,
}

/// An event named after the kind of workflow and the transition, such as `tier_change.failed`.
#[derive(Serialize)]
pub struct WorkflowEvent {
    #[serde(skip)]
    transition: Transition,
    #[serde(skip)]
    kind: WorkflowKind,
    tenant_id: TenantId,
    step: String,
    error: Option<String>,
}

impl WorkflowEvent {
    pub fn new(transition: Transition, workflow: &Workflow) -> Self {
        Self {
            transition,
            kind: workflow.kind,
            tenant_id: workflow.tenant_id,
            step: workflow.step_name().to_owned(),
            error: workflow.error.clone(),
        }
    }
}

impl Event for WorkflowEvent {
    fn name(&self) -> &'static str {
        // A macro, because the name must be a `&'static str`.
        macro_rules! name_with_prefix {
            ($prefix:literal) => {
                match self.transition {
                    Transition::Started => concat!($prefix, ".started"),
                    Transition::Failed => concat!($prefix, ".failed"),
                    Transition::Retried => concat!($prefix, ".retried"),
                    Transition::RollbackStarted => concat!($prefix, ".rollback_started"),
                    Transition::RolledBack => concat!($prefix, ".rolled_back"),
                }
            };
        }
        match self.kind {
            WorkflowKind::Onboarding => name_with_prefix!("onboarding"),
            WorkflowKind::TierChange => name_with_prefix!("tier_change"),
            WorkflowKind::Offboarding => name_with_prefix!("offboarding"),
        }
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant_id)
    }

    fn operator_only(&self) -> bool {
        true
    }
}
