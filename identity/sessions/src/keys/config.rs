//! The `[keys]` section of the config.

use chrono::TimeDelta;
use foundation::config::{Checker, Span};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct KeysConfig {
    /// The age at which [signing keys](tokens.md#keys) are replaced
    pub rotate_after: Span,
}

impl Default for KeysConfig {
    fn default() -> Self {
        Self { rotate_after: Span(TimeDelta::days(90)) }
    }
}

impl KeysConfig {
    pub fn check(self, checker: &mut Checker) {
        if self.rotate_after.0 < TimeDelta::days(1) {
            checker.problem("keys.rotate_after", "must be at least 1d");
        }
    }
}
