//! Steps, and which of them make up each kind of workflow.

mod onboarding;

use std::collections::BTreeMap;

use async_trait::async_trait;
use foundation::Result;
use foundation::db::Tx;
use foundation::outbox::Failure;
use provisioning::Progress;
use tenants::Tenant;

use crate::Services;
use crate::workflow::{Input, Kind};

pub type StepResult = Result<Progress, Failure>;

/// What a step works with.
pub struct Run<'a> {
    pub(crate) services: &'a Services,
    pub(crate) tx: &'a mut Tx,
    /// Locked. The engine saves the step's changes to it.
    pub tenant: Tenant,
    pub(crate) input: &'a Input,
    /// Whether this call begins an attempt, rather than looking at one that is waiting.
    pub fresh: bool,
}

/// Both directions must be safe to repeat, and `undo` must cope with a `run` that did not finish.
#[async_trait]
pub trait Step: Send + Sync {
    /// Stored with each workflow, so it never changes.
    fn name(&self) -> &'static str;

    async fn run(&self, run: &mut Run<'_>) -> StepResult;

    async fn undo(&self, run: &mut Run<'_>) -> StepResult;
}

pub struct Catalogue(BTreeMap<Kind, Vec<Box<dyn Step>>>);

impl Catalogue {
    pub fn new(wrap: &dyn Fn(Box<dyn Step>) -> Box<dyn Step>) -> Self {
        let steps_of = |kind| match kind {
            Kind::Onboarding => onboarding::steps(),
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
