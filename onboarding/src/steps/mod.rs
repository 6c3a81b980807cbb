//! Steps, and which of them make up each kind of workflow.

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
use crate::workflow::{Input, Kind, Receipt};

pub type StepResult = Result<Progress, Failure>;

/// What a step works with.
pub struct Run<'a> {
    pub(crate) services: &'a Services,
    pub(crate) tx: &'a mut Tx,
    /// Locked. The engine saves the step's changes to it.
    pub tenant: Tenant,
    pub(crate) input: &'a Input,
    pub(crate) receipt: Receipt,
    /// When the workflow began.
    pub(crate) began: DateTime,
    /// Whether this call begins an attempt, rather than looking at one that is waiting.
    pub fresh: bool,
}

/// Both directions must be safe to repeat, and `undo` must cope with a `run` that did not finish.
#[async_trait]
pub trait Step: Send + Sync {
    /// Stored with each workflow, so it never changes.
    fn name(&self) -> &'static str;

    async fn run(&self, run: &mut Run<'_>) -> StepResult;

    /// A step needs none if it commits whole, at or after its workflow's point of no return.
    async fn undo(&self, _run: &mut Run<'_>) -> StepResult {
        Ok(Progress::Done)
    }
}

/// The step after which a workflow only goes forwards.
pub fn point_of_no_return(kind: Kind) -> &'static str {
    match kind {
        Kind::Onboarding => OnboardingState::TenantActivated.as_str(),
        Kind::TierChange => tier_change::SWITCHED,
        Kind::Offboarding => offboarding::RETENTION_ENDED,
    }
}

pub struct Catalogue(BTreeMap<Kind, Vec<Box<dyn Step>>>);

impl Catalogue {
    pub fn new(wrap: &dyn Fn(Box<dyn Step>) -> Box<dyn Step>) -> Self {
        let steps_of = |kind| match kind {
            Kind::Onboarding => onboarding::steps(),
            Kind::TierChange => tier_change::steps(),
            Kind::Offboarding => offboarding::steps(),
        };
        let wrapped = |&kind: &Kind| (kind, steps_of(kind).into_iter().map(wrap).collect());
        Self(Kind::ALL.iter().map(wrapped).collect())
    }

    pub fn names(&self, kind: Kind) -> Vec<&'static str> {
        self.0[&kind].iter().map(|step| step.name()).collect()
    }

    pub fn find(&self, kind: Kind, name: &str) -> Result<&dyn Step> {
        let step = self.0[&kind].iter().find(|step| step.name() == name);
        Ok(step.ok_or_else(|| anyhow::anyhow!("this node does not know the step {name}"))?.as_ref())
    }
}
