//! The ways in which a request to Stripe fails, grouped by whether Stripe may have carried it out.

use std::time::Duration;

use foundation::outbox::{Failure, Retry, jitter};
use serde::Deserialize;

#[derive(Debug, thiserror::Error)]
pub enum StripeError {
    /// The request was not sent, because the circuit breaker is open.
    #[error("Stripe is unreachable")]
    CircuitOpen,
    /// The request was not sent, because no connection could be made.
    #[error("cannot reach Stripe: {0}")]
    NotSent(String),
    /// Stripe may have carried the request out. A retry with the same idempotency key will tell.
    #[error("no answer from Stripe: {0}")]
    Unanswered(String),
    /// The request hit a rate limit, or an earlier attempt is still running. Retry it with the
    /// same idempotency key.
    #[error("Stripe is busy: {0}")]
    Busy(String),
    /// Stripe may have carried the request out. It has stored this error under the idempotency
    /// key, so a retry with the same key would only return the error again.
    #[error("Stripe failed: {0}")]
    Indeterminate(String),
    /// Stripe has rejected the request, and would reject it again.
    #[error("Stripe refused: {}", .0.message)]
    Rejected(ErrorObject),
}

/// The `error` object in the body of an error response.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct ErrorObject {
    pub code: Option<String>,
    pub message: String,
}

#[derive(Default, Deserialize)]
struct ErrorBody {
    error: ErrorObject,
}

impl StripeError {
    /// Classifies an error response. `should_retry` is the header `Stripe-Should-Retry`, which
    /// takes precedence over the status.
    pub fn from_response(status: u16, should_retry: Option<bool>, body: &[u8]) -> Self {
        let mut error = serde_json::from_slice::<ErrorBody>(body).unwrap_or_default().error;
        if error.message.is_empty() {
            error.message = format!("status {status}");
        }
        match (status, should_retry) {
            // A rate limit is always temporary, even if the header advises against a retry now.
            (429, _) | (..500, Some(true)) | (409, None) => Self::Busy(error.message),
            (500.., Some(false)) | (500, None) => Self::Indeterminate(error.message),
            (500.., _) | (408, None) => Self::Unanswered(error.message),
            _ => Self::Rejected(error),
        }
    }

    /// Whether the error counts towards opening the circuit breaker.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::NotSent(_) | Self::Unanswered(_) | Self::Indeterminate(_))
    }

    /// Whether it is certain that this attempt changed nothing at Stripe.
    pub fn had_no_effect(&self) -> bool {
        matches!(self, Self::CircuitOpen | Self::NotSent(_) | Self::Rejected(_))
    }

    /// Whether Stripe rejected the request with this error code.
    pub fn has_code(&self, code: &str) -> bool {
        matches!(self, Self::Rejected(error) if error.code.as_deref() == Some(code))
    }
}

/// A job is retried for as long as an outage lasts. The delay does not grow, because the circuit
/// breaker already keeps the number of requests low.
impl From<StripeError> for Failure {
    fn from(error: StripeError) -> Self {
        let about = |seconds| jitter(Duration::from_secs(seconds));
        let retry = match error {
            StripeError::Rejected(_) => Retry::Never,
            // The scheduler wakes the job sooner if the circuit closes.
            StripeError::CircuitOpen => Retry::Waiting(about(120)),
            StripeError::Busy(_) => Retry::Waiting(about(3)),
            StripeError::NotSent(_)
            | StripeError::Unanswered(_)
            | StripeError::Indeterminate(_) => Retry::After(about(3)),
        };
        Self::new(error, retry)
    }
}
