//! The [`Step`] trait, and the list of steps for each kind of workflow.

mod offboarding;
mod onboarding;
mod removal;
mod tier_change;

use std::collections::BTreeMap;

use async_trait::async_trait;
use foundation::db::Tx;
use foundation::outbox::Failure;
use foundation::{DateTime, Result};
use provisioning::Progress;
use tenants::{OnboardingState, Tenant};

pub use self::offboarding::precedes_retention;
use crate::Services;
use crate::workflow::{Receipt, WorkflowInput, WorkflowKind};

pub type StepResult = Result<Progress, Failure>;

/// Everything that one call of a step can read and change.
pub struct StepContext<'a> {
    pub(crate) services: &'a Services,
    pub(crate) tx: &'a mut Tx,
    /// The tenant, whose row is locked. The engine saves the step's changes to it.
    pub tenant: Tenant,
    pub(crate) input: &'a WorkflowInput,
    /// What the workflow has removed so far. The engine saves the step's additions to it.
    pub(crate) receipt: Receipt,
    pub(crate) workflow_started_at: DateTime,
    /// True on the first call of an attempt. False when the engine calls again only to see whether
    /// the work that the step has queued is done.
    pub is_new_attempt: bool,
}

/// One step of a workflow.
///
/// A step writes only through the context's transaction, and queues jobs for any outside work.
/// Both `run` and `undo` must be safe to repeat, and `undo` must handle a `run` that did not
/// finish.
#[async_trait]
pub trait Step: Send + Sync {
    /// The step's name. Workflows store it, so it must never change.
    fn name(&self) -> &'static str;

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult;

    /// Reverses `run`. The default does nothing, which is right for a step after the point of no
    /// return, and for the step at that point if it takes effect in a single commit.
    async fn undo(&self, _context: &mut StepContext<'_>) -> StepResult {
        Ok(Progress::Done)
    }
}

/// The name of the step after which a workflow can no longer be rolled back.
pub fn point_of_no_return(kind: WorkflowKind) -> &'static str {
    match kind {
        WorkflowKind::Onboarding => OnboardingState::TenantActivated.as_str(),
        WorkflowKind::TierChange => tier_change::TIER_SWITCHED,
        WorkflowKind::Offboarding => offboarding::RETENTION_ENDED,
    }
}

/// The steps of each kind of workflow, in the order in which they run.
pub struct StepRegistry(BTreeMap<WorkflowKind, Vec<Box<dyn Step>>>);

impl StepRegistry {
    pub fn new(wrap_step: &dyn Fn(Box<dyn Step>) -> Box<dyn Step>) -> Self {
        let mut by_kind = BTreeMap::new();
        for &kind in WorkflowKind::ALL {
            let steps = match kind {
                WorkflowKind::Onboarding => onboarding::steps(),
                WorkflowKind::TierChange => tier_change::steps(),
                WorkflowKind::Offboarding => offboarding::steps(),
            };
            by_kind.insert(kind, steps.into_iter().map(wrap_step).collect());
        }
        Self(by_kind)
    }

    pub fn names(&self, kind: WorkflowKind) -> Vec<&'static str> {
        self.0[&kind].iter().map(|step| step.name()).collect()
    }

    /// Fails if a newer version of Tenantry started the workflow with a step that this one lacks.
    pub fn find(&self, kind: WorkflowKind, name: &str) -> Result<&dyn Step> {
        match self.0[&kind].iter().find(|step| step.name() == name) {
            Some(step) => Ok(step.as_ref()),
            None => Err(anyhow::anyhow!("this node does not know the step {name}").into()),
        }
    }
}
