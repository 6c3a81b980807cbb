//! Sets up logging to stderr, and the export of OpenTelemetry traces.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result};
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use reqwest::header::{HeaderMap, HeaderName};
use tracing::{Level, Metadata};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

use crate::config::TracingConfig;

const EXPORT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Exports the spans that are still buffered when it is dropped.
pub struct TelemetryGuard(Option<SdkTracerProvider>);

impl Drop for TelemetryGuard {
    fn drop(&mut self) {
        if let Some(provider) = self.0.take()
            && let Err(error) = provider.shutdown()
        {
            tracing::warn!(%error, "cannot send the last spans");
        }
    }
}

/// Installs the global `tracing` subscriber. `TENANTRY_LOG` overrides `default_filter`.
///
/// Call this before the async runtime starts. The exporter runs on its own thread with a blocking
/// HTTP client, and such a client cannot be created inside a runtime.
pub fn start(
    default_filter: &str,
    format: LogFormat,
    tracing_config: Option<&TracingConfig>,
) -> Result<TelemetryGuard> {
    let log_layer = fmt::layer().with_target(false).with_writer(std::io::stderr);
    let log_layer = match format {
        LogFormat::Json => log_layer.json().flatten_event(true).with_span_list(false).boxed(),
        LogFormat::Text => log_layer.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    let log_filter =
        EnvFilter::try_from_env("TENANTRY_LOG").unwrap_or_else(|_| default_filter.into());

    let provider = match tracing_config {
        Some(config) => tracer_provider(config).context("cannot set up tracing.otlp_endpoint")?,
        None => None,
    };
    let trace_layer = provider.as_ref().map(|provider| {
        tracing_opentelemetry::layer()
            .with_tracer(provider.tracer("tenantry"))
            .with_location(false)
            .with_threads(false)
            .with_filter(filter_fn(is_exported))
    });

    tracing_subscriber::registry().with(log_layer.with_filter(log_filter)).with(trace_layer).init();
    Ok(TelemetryGuard(provider))
}

/// Traces hold only our own crates' spans, warnings and errors.
fn is_exported(metadata: &Metadata<'_>) -> bool {
    let is_ours = metadata.target().starts_with("tenantry");
    is_ours && (metadata.is_span() || *metadata.level() <= Level::WARN)
}

/// Returns `None` if no OTLP endpoint is configured.
fn tracer_provider(config: &TracingConfig) -> Result<Option<SdkTracerProvider>> {
    let Some(endpoint) = &config.otlp_endpoint else { return Ok(None) };
    let base_url = endpoint.expose().trim_end_matches('/').trim_end_matches("/v1/traces");

    let exporter = SpanExporter::builder()
        .with_http()
        .with_http_client(http_client(config, base_url)?)
        .with_endpoint(format!("{base_url}/v1/traces"))
        .build()?;
    let resource = Resource::builder()
        .with_service_name(config.service_name.clone())
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .build();
    // Sampling depends only on the trace id. So every node makes the same decision, and a caller
    // cannot force sampling with the flag in its `traceparent` header.
    let provider = SdkTracerProvider::builder()
        .with_batch_exporter(exporter)
        .with_sampler(Sampler::TraceIdRatioBased(config.sample_ratio))
        .with_resource(resource)
        .build();
    Ok(Some(provider))
}

fn http_client(config: &TracingConfig, base_url: &str) -> Result<reqwest::blocking::Client> {
    let mut headers = HeaderMap::new();
    for (name, value) in &config.otlp_headers {
        headers.insert(name.parse::<HeaderName>()?, value.expose().parse()?);
    }
    let mut builder =
        reqwest::blocking::Client::builder().timeout(EXPORT_TIMEOUT).default_headers(headers);
    // Plain HTTP needs no root certificates, so the system's are not loaded.
    if !base_url.starts_with("https:") {
        builder = builder.no_proxy().tls_certs_only([]);
    }
    Ok(builder.build()?)
}
