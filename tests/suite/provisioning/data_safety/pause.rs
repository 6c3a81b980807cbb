//! Pauses a move just before or just after its copy, for as long as a test wants.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use foundation::outbox::{Failure, Retry};
use provisioning::Action;
use provisioning::drivers::{Call, Driver, Reply};
use tenantry::app::Hooks;

/// The error that a paused job waits with.
pub const PAUSED: &str = "the test has paused this move";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PausePoint {
    BeforeCopy,
    /// The rows have been copied, but the registry does not know that yet.
    AfterCopy,
}

#[derive(Clone, Default)]
pub struct Pause(Arc<Mutex<Option<PausePoint>>>);

impl Pause {
    pub fn hooks(&self) -> Hooks {
        let pause = self.clone();
        let wrap = move |inner| Arc::new(Pausing { inner, pause: pause.clone() }) as _;
        Hooks { driver: Arc::new(wrap), ..crate::harness::server::hooks() }
    }

    pub fn set(&self, pause_point: Option<PausePoint>) {
        *self.0.lock().unwrap() = pause_point;
    }

    /// Pauses by scheduling a retry, not by blocking, so that the node can be restarted meanwhile.
    fn check(&self, call: &Call<'_>, pause_point: PausePoint) -> Result<(), Failure> {
        if call.action == Action::Move && *self.0.lock().unwrap() == Some(pause_point) {
            return Err(Failure::new(PAUSED, Retry::After(Duration::from_secs(3600))));
        }
        Ok(())
    }
}

struct Pausing {
    inner: Arc<dyn Driver>,
    pause: Pause,
}

#[async_trait]
impl Driver for Pausing {
    async fn version(&self) -> Result<String, Failure> {
        self.inner.version().await
    }

    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        self.pause.check(call, PausePoint::BeforeCopy)?;
        let reply = self.inner.act(call).await?;
        self.pause.check(call, PausePoint::AfterCopy)?;
        Ok(reply)
    }

    fn has_ended(&self, call: uuid::Uuid) -> bool {
        self.inner.has_ended(call)
    }
}
