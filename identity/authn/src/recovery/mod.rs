//! Account recovery through emailed links: resetting a password, and unlocking an account.

pub mod reset;
pub mod unlock;
