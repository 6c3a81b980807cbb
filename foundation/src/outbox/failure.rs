//! How a handler says that it did not succeed, and when the job is tried again.

use std::fmt;
use std::time::Duration;

use crate::{Error, ErrorCode, secrets, text};

/// How often a workflow step or a resource operation is tried before an admin has to act. With
/// backoff, that takes up to four minutes. The outbox itself does not limit a job's attempts.
pub const MAX_ATTEMPTS: i32 = 9;

const MAX_BACKOFF: Duration = Duration::from_secs(300);
const MAX_CAUSE_BYTES: usize = 2000;

/// Why work did not succeed, and whether to retry it.
#[derive(Clone, Debug)]
pub struct Failure {
    /// Stored with the job and shown to system admins, so it must not contain secrets.
    pub cause: String,
    pub retry: Retry,
}

/// When a job that did not succeed runs again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// The job has failed permanently. It runs again only if an admin retries it.
    Never,
    /// After a delay that doubles with each attempt, from one second to five minutes.
    WithBackoff,
    /// After a delay that the handler has chosen.
    After(Duration),
    /// Nothing has failed, but the job has to wait for something. It runs again after this delay,
    /// and the attempt is not counted.
    Waiting(Duration),
}

impl Failure {
    /// A failure that is retried with backoff.
    pub fn transient(cause: impl fmt::Display) -> Self {
        Self::new(cause, Retry::WithBackoff)
    }

    /// A failure that is not retried.
    pub fn permanent(cause: impl fmt::Display) -> Self {
        Self::new(cause, Retry::Never)
    }

    pub fn new(cause: impl fmt::Display, retry: Retry) -> Self {
        Self { cause: text::clip(&cause.to_string(), MAX_CAUSE_BYTES), retry }
    }

    pub fn is_permanent(&self) -> bool {
        self.retry == Retry::Never
    }

    /// Whether the job is only waiting, and has not really failed.
    pub fn is_waiting(&self) -> bool {
        matches!(self.retry, Retry::Waiting(_))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Failure {}

/// 4xx errors are permanent, and 5xx errors are retried. A tier or resource that is missing from
/// this node's config is retried too, because another node may have a newer config.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let is_missing_from_config =
            matches!(error.code(), ErrorCode::TierMissing | ErrorCode::ResourceMissing);
        if error.status.is_server_error() || is_missing_from_config {
            Self::transient(error)
        } else {
            Self::permanent(error)
        }
    }
}

impl Retry {
    /// The delay after the failed attempt with this number, or `None` if there is no retry.
    pub(super) fn delay(self, attempt: i32) -> Option<Duration> {
        match self {
            Self::Never => None,
            Self::WithBackoff => Some(backoff(attempt)),
            Self::After(delay) | Self::Waiting(delay) => Some(delay),
        }
    }
}

fn backoff(attempt: i32) -> Duration {
    let doublings = (attempt - 1).clamp(0, 16);
    let delay = Duration::from_secs(1 << doublings);
    jitter(delay.min(MAX_BACKOFF))
}

/// Shortens a delay by a random amount of up to half, so that retries do not all come at once.
pub fn jitter(delay: Duration) -> Duration {
    let [random_byte] = secrets::random_bytes();
    let millis = delay.as_millis() as u64;
    Duration::from_millis(millis * (256 + u64::from(random_byte)) / 512)
}
