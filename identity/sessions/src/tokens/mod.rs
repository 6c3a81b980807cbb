//! Access tokens and ID tokens: their claims, issuing them and checking them.

pub mod api_actor;
pub mod claims;
pub mod eligibility;
pub mod issue;
pub mod verify;

use crate::Sessions;

/// How long access tokens and ID tokens are valid.
pub const TOKEN_LIFETIME: chrono::TimeDelta = chrono::TimeDelta::minutes(15);
pub const SYSTEM_ADMIN_ROLE: &str = "system_admin";

impl Sessions {
    /// Returns the `aud` value that a token needs for Tenantry's own API.
    fn api_audience(&self) -> String {
        self.cx.public_url.join("/api/v1")
    }
}
