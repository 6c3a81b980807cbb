//! The `[system_admins]` section of the config.

use schemars::JsonSchema;
use serde::Deserialize;
use tenants::{AuthPolicy, Mfa};

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SystemAdminsConfig {
    /// Whether they need a second factor. `dev` makes it optional
    mfa: Mfa,
}

impl Default for SystemAdminsConfig {
    fn default() -> Self {
        Self { mfa: Mfa::Required }
    }
}

impl SystemAdminsConfig {
    pub fn policy(self) -> AuthPolicy {
        AuthPolicy { mfa: self.mfa, password_min_length: 12, sso: true, ..AuthPolicy::default() }
    }
}
