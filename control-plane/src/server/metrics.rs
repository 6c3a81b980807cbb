//! Serves `/metrics`: this process's counters, and gauges read from the database at each scrape.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use foundation::metrics::{Gauges, METRICS};
use foundation::outbox::inspection;
use foundation::{Actor, DateTime, Error, Result};

use crate::app::App;
use crate::setup::drift;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Half of Prometheus's default scrape timeout, so that the counters still arrive when the
/// database is slow.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn routes(app: &App) -> Router {
    Router::new().route("/metrics", get(scrape)).with_state(app.clone())
}

async fn scrape(State(app): State<App>) -> Result<impl IntoResponse> {
    let mut gauges = Gauges::default();

    let result = tokio::time::timeout(DATABASE_TIMEOUT, read_database(&app, &mut gauges)).await;
    let is_database_up = matches!(result, Ok(Ok(())));
    gauges.add("database_up", "Whether this scrape could read the database", is_database_up.into());

    let is_provider_up = !app.services.billing.is_provider_down();
    let help = "Whether this node can reach the billing provider";
    gauges.add("billing_provider_up", help, is_provider_up.into());

    let version = [([env!("CARGO_PKG_VERSION")], 1)];
    gauges.add_labelled("build_info", ["version"], "The version of the binary", version);

    let body = METRICS.encode(gauges).map_err(Error::internal)?;
    Ok(([("content-type", CONTENT_TYPE)], body))
}

async fn read_database(app: &App, gauges: &mut Gauges) -> Result<()> {
    read_outbox(app, gauges).await?;
    read_workflows(app, gauges).await?;

    let age = seconds_since(app, app.audit().waiting_since().await?);
    gauges.add("audit_export_age_seconds", "Age of the oldest event that waits for export", age);

    let differences = drift::differences(app).await?.len() as i64;
    let help = "Differences between this node's config and the config of the last bootstrap";
    gauges.add("config_differences", help, differences);
    Ok(())
}

async fn read_outbox(app: &App, gauges: &mut Gauges) -> Result<()> {
    let backlogs = inspection::backlogs(&app.services.cx.db, &Actor::System).await?;
    let mut counts = Vec::new();
    let mut ages = Vec::new();
    for backlog in &backlogs {
        let lane = backlog.lane.as_str();
        counts.push(([lane, "waiting"], backlog.waiting));
        counts.push(([lane, "retrying"], backlog.retrying));
        counts.push(([lane, "failed"], backlog.failed));
        ages.push(([lane], seconds_since(app, backlog.since)));
    }
    gauges.add_labelled(
        "outbox_jobs",
        ["lane", "state"],
        "Jobs; waiting includes retrying",
        counts,
    );
    gauges.add_labelled(
        "outbox_oldest_age_seconds",
        ["lane"],
        "Age of the oldest waiting job",
        ages,
    );
    Ok(())
}

async fn read_workflows(app: &App, gauges: &mut Gauges) -> Result<()> {
    const LABELS: [&str; 2] = ["workflow", "status"];

    let groups = app.onboarding.count_unfinished(&Actor::System).await?;
    let mut counts = Vec::new();
    let mut ages = Vec::new();
    for group in &groups {
        let labels = [group.kind.as_str(), group.status.as_str()];
        counts.push((labels, group.count));
        ages.push((labels, seconds_since(app, group.since)));
    }
    gauges.add_labelled("workflows", LABELS, "Unfinished workflows", counts);
    let help = "Age of the oldest unfinished workflow";
    gauges.add_labelled("workflow_oldest_age_seconds", LABELS, help, ages);
    Ok(())
}

/// Returns 0 if there is no such time.
fn seconds_since(app: &App, time: Option<DateTime>) -> i64 {
    time.map_or(0, |time| (app.services.cx.now() - time).num_seconds().max(0))
}
