//! The `[tracing]` section of the config: where OpenTelemetry traces are sent.

use std::collections::BTreeMap;

use foundation::config::{Checker, Secret};
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TracingConfig {
    /// The OTLP/HTTP receiver that [traces](../guides/monitoring.md#traces) are sent to, such as
    /// `http://localhost:4318`. Without it, no traces are sent
    pub(crate) otlp_endpoint: Option<Secret>,
    /// HTTP headers to send to the receiver, such as an API key
    pub(crate) otlp_headers: BTreeMap<String, Secret>,
    /// The fraction of traces that are sent, from 0 to 1
    pub(crate) sample_ratio: f64,
    /// The `service.name` of the spans
    pub(crate) service_name: String,
}

impl Default for TracingConfig {
    fn default() -> Self {
        Self {
            otlp_endpoint: None,
            otlp_headers: BTreeMap::new(),
            sample_ratio: 1.0,
            service_name: "tenantry".to_owned(),
        }
    }
}

impl TracingConfig {
    pub(super) fn check(&mut self, checker: &mut Checker) {
        checker.url("tracing.otlp_endpoint", self.otlp_endpoint.as_mut());
        checker.headers("tracing.otlp_headers", &mut self.otlp_headers);
        if !(0.0..=1.0).contains(&self.sample_ratio) {
            checker.problem("tracing.sample_ratio", "must be from 0 to 1");
        }
    }
}
