//! The `[system_admins]` section of the config.

use schemars::JsonSchema;
use serde::Deserialize;
use tenants::{AuthPolicy, Mfa};

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SystemAdminsConfig {
    /// Whether system admins need a second factor. `tenantry dev` makes it optional
    mfa: Mfa,
}

impl Default for SystemAdminsConfig {
    fn default() -> Self {
        Self { mfa: Mfa::Required }
    }
}

impl SystemAdminsConfig {
    /// Returns the sign-in policy of system admins.
    pub fn policy(self) -> AuthPolicy {
        AuthPolicy { mfa: self.mfa, password_min_length: 12, sso: true, ..AuthPolicy::default() }
    }
}
