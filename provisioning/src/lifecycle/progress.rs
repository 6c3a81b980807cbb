//! How far a workflow step, or one of its operations, has come.

use foundation::DateTime;

use crate::Resource;

#[derive(Debug)]
pub enum Progress {
    Done,
    /// The work is running, or is waiting for other work.
    Waiting,
    /// There is nothing to do before this time.
    Until(DateTime),
    /// An attempt has failed. The attempt with the number `attempt` follows automatically.
    Retrying {
        cause: String,
        attempt: i32,
    },
    /// The work has stopped until an admin retries it. Other operations that were started in the
    /// same transaction still run.
    Failed {
        cause: String,
    },
}

impl Progress {
    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done)
    }

    /// Combines the progress of two parts of the work. The result is the worse of the two.
    pub(crate) fn combine(self, other: Self) -> Self {
        if other.severity() > self.severity() { other } else { self }
    }

    fn severity(&self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Waiting | Self::Until(_) => 1,
            Self::Retrying { .. } => 2,
            Self::Failed { .. } => 3,
        }
    }

    /// The progress of the resource's current operation, or else of its last one.
    pub(crate) fn of(resource: &Resource) -> Self {
        if resource.has_failed() {
            Self::Failed { cause: resource.error_with_name() }
        } else if resource.error.is_some() {
            Self::Retrying { cause: resource.error_with_name(), attempt: resource.attempts + 1 }
        } else if resource.finished_at.is_some() {
            Self::Done
        } else {
            Self::Waiting
        }
    }
}
