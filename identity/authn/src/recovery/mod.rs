//! Ways back into an account, each by a link sent to its address.

pub mod reset;
pub mod unlock;
