//! This process's Prometheus metrics.
//!
//! A label's value must never be text from a tenant or a caller. Each new value creates a series,
//! so such text could create any number of them.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

type Labels = Vec<(&'static str, String)>;

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub struct Metrics {
    registry: Registry,
    pub requests: Timer<3>,
    pub sign_in_phases: Timer<1>,
    pub steps: Timer<2>,
    pub workflows: Timer<1>,
    pub jobs: Timer<2>,
    integrations: Timer<2>,
    pub events: LabelledCounter,
    /// Requests that were rejected because the node was overloaded.
    pub shed: LabelledCounter,
}

/// Buckets for requests, in seconds. Each latency target is the bound of a bucket, so that the
/// share of requests that meet a target needs no interpolation.
fn request_buckets() -> Histogram {
    Histogram::new([0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 10.0])
}

/// Buckets for background work, in seconds.
fn background_buckets() -> Histogram {
    Histogram::new([0.005, 0.025, 0.1, 0.5, 2.0, 10.0, 30.0, 120.0, 600.0, 1800.0, 7200.0])
}

impl Metrics {
    fn new() -> Self {
        let mut registry = Registry::with_prefix("tenantry");
        Self {
            requests: Timer::register(
                &mut registry,
                request_buckets,
                "http_request",
                ["route", "method", "status"],
                "Requests",
            ),
            sign_in_phases: Timer::register(
                &mut registry,
                request_buckets,
                "sign_in_phase",
                ["phase"],
                "Phases of sign-in",
            ),
            steps: Timer::register(
                &mut registry,
                background_buckets,
                "workflow_step",
                ["workflow", "step"],
                "Completed steps",
            ),
            workflows: Timer::register(
                &mut registry,
                background_buckets,
                "workflow",
                ["workflow"],
                "Completed workflows",
            ),
            jobs: Timer::register(
                &mut registry,
                background_buckets,
                "job",
                ["kind", "outcome"],
                "Attempts at outbox jobs",
            ),
            integrations: Timer::register(
                &mut registry,
                background_buckets,
                "integration_call",
                ["integration", "outcome"],
                "Calls out",
            ),
            events: LabelledCounter::register(&mut registry, "events", "type", "Audit events"),
            shed: LabelledCounter::register(
                &mut registry,
                "shed_requests",
                "queue",
                "Requests refused for overload",
            ),
            registry,
        }
    }

    /// Runs and times a call to an external service. `is_success` decides from the result whether
    /// the call counts as `ok` or as `failed`.
    pub async fn call<T>(
        &self,
        integration: &str,
        call: impl Future<Output = T>,
        is_success: impl FnOnce(&T) -> bool,
    ) -> T {
        self.integrations.init_series([integration, "ok"]);
        self.integrations.init_series([integration, "failed"]);

        let started = Instant::now();
        let result = call.await;
        let outcome = if is_success(&result) { "ok" } else { "failed" };
        self.integrations.observe([integration, outcome], started.elapsed());
        result
    }

    /// Encodes these metrics and the gauges in the OpenMetrics text format.
    pub fn encode(&self, gauges: Gauges) -> Result<String, std::fmt::Error> {
        let mut output = String::new();
        text::encode_registry(&mut output, &self.registry)?;
        // Unlike `encode_registry`, this also writes the marker that ends the output.
        text::encode(&mut output, &gauges.0)?;
        Ok(output)
    }
}

fn labels<const N: usize>(names: [&'static str; N], values: [&str; N]) -> Labels {
    names.into_iter().zip(values.map(str::to_owned)).collect()
}

/// A histogram of durations, with `N` labels.
pub struct Timer<const N: usize> {
    label_names: [&'static str; N],
    family: Family<Labels, Histogram>,
}

impl<const N: usize> Timer<N> {
    fn register(
        registry: &mut Registry,
        buckets: fn() -> Histogram,
        name: &str,
        label_names: [&'static str; N],
        help: &str,
    ) -> Self {
        let family = Family::new_with_constructor(buckets);
        registry.register(format!("{name}_duration_seconds"), help, family.clone());
        Self { label_names, family }
    }

    pub fn observe(&self, label_values: [&str; N], duration: Duration) {
        let labels = labels(self.label_names, label_values);
        self.family.get_or_create(&labels).observe(duration.as_secs_f64());
    }

    /// Creates a series with a count of zero. If a series first appears with a count of one,
    /// Prometheus does not see that first observation as an increase.
    pub fn init_series(&self, label_values: [&str; N]) {
        drop(self.family.get_or_create(&labels(self.label_names, label_values)));
    }
}

/// A counter with one label.
pub struct LabelledCounter {
    label_name: &'static str,
    family: Family<Labels, Counter>,
}

impl LabelledCounter {
    fn register(registry: &mut Registry, name: &str, label_name: &'static str, help: &str) -> Self {
        let family = Family::default();
        registry.register(name, help, family.clone());
        Self { label_name, family }
    }

    pub fn add(&self, label_value: &str, count: u64) {
        self.family.get_or_create(&labels([self.label_name], [label_value])).inc_by(count);
    }
}

/// The gauges of one scrape. Each scrape collects them again, so no stale series remains.
pub struct Gauges(Registry);

impl Default for Gauges {
    fn default() -> Self {
        Self(Registry::with_prefix("tenantry"))
    }
}

impl Gauges {
    /// Adds a gauge without labels.
    pub fn add(&mut self, name: &str, help: &str, value: i64) {
        let gauge = Gauge::<i64>::default();
        gauge.set(value);
        self.0.register(name, help, gauge);
    }

    /// Adds a gauge with labels. Each item of `series` has the labels' values and the gauge's.
    pub fn add_labelled<'a, const N: usize>(
        &mut self,
        name: &str,
        label_names: [&'static str; N],
        help: &str,
        series: impl IntoIterator<Item = ([&'a str; N], i64)>,
    ) {
        let family = Family::<Labels, Gauge>::default();
        for (label_values, value) in series {
            family.get_or_create(&labels(label_names, label_values)).set(value);
        }
        self.0.register(name, help, family);
    }
}
