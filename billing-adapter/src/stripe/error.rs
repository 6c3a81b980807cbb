//! The ways that a request fails, sorted by what they say about its outcome.

use std::time::Duration;

use foundation::outbox::{Failure, Retry, jitter};
use serde::Deserialize;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("Stripe is unreachable")]
    CircuitOpen,
    /// It never left.
    #[error("cannot reach Stripe: {0}")]
    NotSent(String),
    /// It may have been carried out. The same key will tell.
    #[error("no answer from Stripe: {0}")]
    Unanswered(String),
    /// It was throttled, or an earlier attempt is still running. The same key is to be used.
    #[error("Stripe is busy: {0}")]
    Busy(String),
    /// It may have been carried out, and the same key would only repeat this error.
    #[error("Stripe failed: {0}")]
    Indeterminate(String),
    #[error("Stripe refused: {}", .0.message)]
    Refused(Refusal),
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Refusal {
    pub code: Option<String>,
    pub message: String,
}

#[derive(Default, Deserialize)]
struct Body {
    error: Refusal,
}

impl Fault {
    /// `should_retry` is Stripe's own advice, which outranks the status.
    pub fn of(status: u16, should_retry: Option<bool>, body: &[u8]) -> Self {
        let mut refusal = serde_json::from_slice::<Body>(body).unwrap_or_default().error;
        if refusal.message.is_empty() {
            refusal.message = format!("status {status}");
        }
        match (status, should_retry) {
            // Throttling is never a failure, whatever the advice says of retrying at once.
            (429, _) | (..500, Some(true)) | (409, None) => Self::Busy(refusal.message),
            (500.., Some(false)) | (500, None) => Self::Indeterminate(refusal.message),
            (500.., _) | (408, None) => Self::Unanswered(refusal.message),
            _ => Self::Refused(refusal),
        }
    }

    pub fn is_outage(&self) -> bool {
        matches!(self, Self::NotSent(_) | Self::Unanswered(_) | Self::Indeterminate(_))
    }
}

/// No outage exhausts a job. The breaker, not a growing backoff, keeps the retries few.
impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let seconds = |seconds| jitter(Duration::from_secs(seconds));
        let retry = match fault {
            Fault::Refused(_) => Retry::Never,
            // Closing the circuit wakes it sooner.
            Fault::CircuitOpen => Retry::Waiting(seconds(120)),
            Fault::Busy(_) => Retry::Waiting(seconds(3)),
            _ => Retry::After(seconds(3)),
        };
        Self::new(fault, retry)
    }
}
