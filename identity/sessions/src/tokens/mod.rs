//! Access tokens and ID tokens: their claims, issuing them and checking them.

pub mod api_actor;
pub mod claims;
pub mod eligibility;
pub mod issue;
pub mod verify;

use crate::Sessions;

pub const TOKEN_LIFETIME: chrono::TimeDelta = chrono::TimeDelta::minutes(15);
pub const SYSTEM_ADMIN_ROLE: &str = "system_admin";

impl Sessions {
    /// The audience of tokens that are good for our own API.
    fn api_audience(&self) -> String {
        self.cx.public_url.join("/api/v1")
    }
}
