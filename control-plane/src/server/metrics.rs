//! The metrics listener: what this process has counted, and what the database says now.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use foundation::metrics::{METRICS, Readings};
use foundation::outbox::inspection;
use foundation::{Actor, DateTime, Error, Result};

use crate::app::App;
use crate::drift;

const FORMAT: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Well inside Prometheus's usual timeout, so that a slow database does not hide the counters.
const READ_WITHIN: Duration = Duration::from_secs(5);

pub fn routes(app: &App) -> Router {
    Router::new().route("/metrics", get(scrape)).with_state(app.clone())
}

async fn scrape(State(app): State<App>) -> Result<impl IntoResponse> {
    let mut readings = Readings::default();
    let read = tokio::time::timeout(READ_WITHIN, read_database(&app, &mut readings)).await;
    let is_up = matches!(read, Ok(Ok(())));
    readings.one("database_up", "Whether this scrape could read the database", is_up.into());
    let is_up = !app.services.billing.is_provider_down();
    readings.one("billing_provider_up", "Whether this node gets answers from it", is_up.into());
    readings.many("build_info", ["version"], "The binary", [([env!("CARGO_PKG_VERSION")], 1)]);
    Ok(([("content-type", FORMAT)], METRICS.encode(readings).map_err(Error::internal)?))
}

async fn read_database(app: &App, readings: &mut Readings) -> Result<()> {
    let cx = &app.services.cx;
    let age = |since: Option<DateTime>| since.map_or(0, |at| (cx.now() - at).num_seconds().max(0));

    let lanes = inspection::backlogs(&cx.db, &Actor::System).await?;
    let jobs = lanes.iter().flat_map(|b| {
        let states = [("waiting", b.waiting), ("retrying", b.retrying), ("failed", b.failed)];
        states.map(|(state, count)| ([b.lane.as_str(), state], count))
    });
    readings.many("outbox_jobs", ["lane", "state"], "Jobs; waiting includes retrying", jobs);
    let ages = lanes.iter().map(|backlog| ([backlog.lane.as_str()], age(backlog.since)));
    readings.many("outbox_oldest_age_seconds", ["lane"], "Of the waiting jobs", ages);

    let open = app.onboarding.unfinished(&Actor::System).await?;
    let (names, labels) =
        (["workflow", "status"], |n: usize| [open[n].kind.as_str(), open[n].status.as_str()]);
    let counts = (0..open.len()).map(|n| (labels(n), open[n].count));
    readings.many("workflows", names, "Unfinished workflows", counts);
    let ages = (0..open.len()).map(|n| (labels(n), age(open[n].since)));
    readings.many("workflow_oldest_age_seconds", names, "Of the unfinished workflows", ages);

    let waited = age(app.audit().waiting_since().await?);
    readings.one("audit_export_age_seconds", "Of the oldest event that waits for export", waited);
    let differences = drift::differences(app).await?.len() as i64;
    readings.one("config_differences", "Between this node's config and the baseline", differences);
    Ok(())
}
