//! Where a process's log lines and traces go.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result};
use foundation::config::{Checker, Secret};
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use schemars::JsonSchema;
use serde::Deserialize;
use tracing::Level;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

const EXPORT_WITHIN: Duration = Duration::from_secs(5);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TracingConfig {
    /// An OTLP/HTTP receiver for [traces](monitoring.md#traces), such as `http://localhost:4318`
    otlp_endpoint: Option<Secret>,
    /// Headers for the receiver, such as an API key
    otlp_headers: BTreeMap<String, Secret>,
    /// The share of traces that are sent, from 0 to 1
    sample_ratio: f64,
    /// The `service.name` of the spans
    service_name: String,
}

impl Default for TracingConfig {
    fn default() -> Self {
        let (otlp_headers, service_name) = (BTreeMap::new(), "tenantry".to_owned());
        Self { otlp_endpoint: None, otlp_headers, sample_ratio: 1.0, service_name }
    }
}

impl TracingConfig {
    pub fn check(&mut self, checker: &mut Checker) {
        checker.url("tracing.otlp_endpoint", self.otlp_endpoint.as_mut());
        checker.headers("tracing.otlp_headers", &mut self.otlp_headers);
        if !(0.0..=1.0).contains(&self.sample_ratio) {
            checker.problem("tracing.sample_ratio", "must be from 0 to 1");
        }
    }

    fn provider(&self) -> Result<Option<SdkTracerProvider>> {
        let Some(base) = self.otlp_endpoint.as_ref().map(Secret::expose) else { return Ok(None) };
        let base = base.trim_end_matches('/').trim_end_matches("/v1/traces");
        let mut headers = reqwest::header::HeaderMap::new();
        for (name, value) in &self.otlp_headers {
            headers.insert(name.parse::<reqwest::header::HeaderName>()?, value.expose().parse()?);
        }
        let http =
            reqwest::blocking::Client::builder().timeout(EXPORT_WITHIN).default_headers(headers);
        let http =
            if base.starts_with("https:") { http } else { http.no_proxy().tls_certs_only([]) };
        let exporter = (SpanExporter::builder().with_http().with_http_client(http.build()?))
            .with_endpoint(format!("{base}/v1/traces"))
            .build()?;
        let resource = (Resource::builder().with_service_name(self.service_name.clone()))
            .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        // By the trace's id alone: every node decides alike, and a caller's flag forces nothing.
        let provider = (SdkTracerProvider::builder().with_batch_exporter(exporter))
            .with_sampler(Sampler::TraceIdRatioBased(self.sample_ratio))
            .with_resource(resource.build());
        Ok(Some(provider.build()))
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Sends the spans that are left when it is dropped.
pub struct Telemetry(Option<SdkTracerProvider>);

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.0.take().map(|provider| provider.shutdown()) {
            tracing::warn!(%error, "cannot send the last spans");
        }
    }
}

/// Call it before the runtime starts: the exporter has a thread of its own.
pub fn start(level: &str, format: LogFormat, traces: Option<&TracingConfig>) -> Result<Telemetry> {
    let logs = fmt::layer().with_target(false).with_writer(std::io::stderr);
    let logs = match format {
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).boxed(),
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    let level = EnvFilter::try_from_env("TENANTRY_LOG").unwrap_or_else(|_| level.into());
    let provider = traces.map(TracingConfig::provider).transpose();
    let provider = provider.context("cannot set up tracing.otlp_endpoint")?.flatten();
    let spans = provider.as_ref().map(|provider| {
        let ours = filter_fn(|item| {
            item.target().starts_with("tenantry")
                && (item.is_span() || *item.level() <= Level::WARN)
        });
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("tenantry"));
        layer.with_location(false).with_threads(false).with_filter(ours)
    });
    tracing_subscriber::registry().with(logs.with_filter(level)).with(spans).init();
    Ok(Telemetry(provider))
}
