//! Fault injection: workflow steps and drivers that run twice, and fail when a test asks.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use foundation::outbox::Failure;
use onboarding::{Step, StepContext, StepResult};
use provisioning::Progress;
use provisioning::drivers::{Call, Driver, Reply};
use tenantry::app::Hooks;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The step fails before doing anything.
    Before,
    /// The step does all of its work, and then fails.
    After,
    /// The step fails with a transient error, which is retried.
    Transient,
    /// Undoing the step fails.
    InUndo,
    /// A driver fails with a transient error, which is retried.
    InDriver,
}

/// The faults that are active. With its hooks, every step and driver call also runs twice, which
/// tests that they are idempotent.
#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<Vec<(String, Fault)>>>);

/// The message of every injected error.
pub const CAUSE: &str = "a planted fault";

impl Faults {
    pub fn hooks(&self) -> Hooks {
        let for_steps = self.clone();
        let for_drivers = self.clone();
        Hooks {
            step: Arc::new(move |inner| Box::new(Faulty { inner, faults: for_steps.clone() })),
            driver: Arc::new(move |inner| Arc::new(Faulty { inner, faults: for_drivers.clone() })),
            ..super::server::hooks()
        }
    }

    /// `target` is a step's name or, for [`Fault::InDriver`], a resource's name.
    pub fn inject(&self, target: &str, fault: Fault) {
        self.0.lock().unwrap().push((target.to_owned(), fault));
    }

    pub fn clear(&self) {
        self.0.lock().unwrap().clear();
    }

    fn check(&self, target: &str, fault: Fault) -> Result<(), Failure> {
        let is_injected = self.0.lock().unwrap().contains(&(target.to_owned(), fault));
        if !is_injected {
            return Ok(());
        }
        match fault {
            Fault::Transient | Fault::InDriver => Err(Failure::transient(CAUSE)),
            _ => Err(Failure::permanent(CAUSE)),
        }
    }
}

/// Wraps a step or a driver.
struct Faulty<T> {
    inner: T,
    faults: Faults,
}

#[async_trait]
impl Step for Faulty<Box<dyn Step>> {
    fn name(&self) -> &'static str {
        self.inner.name()
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        self.faults.check(self.name(), Fault::Before)?;
        self.faults.check(self.name(), Fault::Transient)?;
        self.inner.run(context).await?;
        let progress = self.inner.run(context).await?;
        if matches!(progress, Progress::Done) {
            self.faults.check(self.name(), Fault::After)?;
        }
        Ok(progress)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        self.faults.check(self.name(), Fault::InUndo)?;
        self.inner.undo(context).await?;
        self.inner.undo(context).await
    }
}

#[async_trait]
impl Driver for Faulty<Arc<dyn Driver>> {
    async fn version(&self) -> Result<String, Failure> {
        self.inner.version().await
    }

    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        self.inner.act(call).await?;
        self.faults.check(&call.target.name, Fault::InDriver)?;
        self.inner.act(call).await
    }
}
