//! How far work that takes a while has come.

use foundation::DateTime;

use crate::Resource;

#[derive(Debug)]
pub enum Progress {
    Done,
    Waiting,
    /// Nothing is to be done before this time.
    Until(DateTime),
    /// An attempt has failed, and the one with this number follows by itself.
    Retrying {
        cause: String,
        attempt: i32,
    },
    /// It needs an admin. What was started in the same transaction still runs.
    Failed {
        cause: String,
    },
}

impl Progress {
    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done)
    }

    /// Of two parts of the work, the one that says more about the whole.
    pub(crate) fn and(self, other: Self) -> Self {
        let weight = |progress: &Self| match progress {
            Self::Done => 0,
            Self::Waiting | Self::Until(_) => 1,
            Self::Retrying { .. } => 2,
            Self::Failed { .. } => 3,
        };
        if weight(&other) > weight(&self) { other } else { self }
    }

    /// Of the operation that `resource` is in, or has ended.
    pub(crate) fn of(resource: &Resource) -> Self {
        match &resource.error {
            _ if resource.has_failed() => Self::Failed { cause: resource.cause() },
            Some(_) => Self::Retrying { cause: resource.cause(), attempt: resource.attempts + 1 },
            None if resource.finished_at.is_some() => Self::Done,
            None => Self::Waiting,
        }
    }
}
