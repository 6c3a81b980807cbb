//! Exports the audit log to an external collector, and deletes events after their retention.
//!
//! Each event has an `exported` flag. One cursor for the whole log would not work: on PostgreSQL,
//! an event can be committed after others with higher positions, and the cursor would skip it.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::{Method, StatusCode};
use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{RecordedEvent, store};
use crate::config::{Checker, Secret, Span};
use crate::db::Db;
use crate::metrics::METRICS;
use crate::outbox::{Failure, Handlers, Job, Lane, Lease, Retry, jitter};
use crate::{Context, DateTime, Result, TenantId, egress};

const BATCH_SIZE: usize = 200;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
/// A webhook delivery is retried for almost four days, and needs its event for that long.
const MIN_RETENTION: TimeDelta = TimeDelta::days(7);

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AuditConfig {
    /// The URL of a log collector. Tenantry
    /// [posts every audit event](../guides/monitoring.md#audit-export) to it
    export_url: Option<Secret>,
    /// HTTP headers to send to the collector, such as `Authorization`
    export_headers: BTreeMap<String, Secret>,
    /// How long events are kept: at least `7d`, and by default for ever. If `export_url` is set, an
    /// event is not deleted until it has been exported
    retention: Option<Span>,
}

impl AuditConfig {
    pub fn check(&mut self, checker: &mut Checker) {
        checker.url("audit.export_url", self.export_url.as_mut());
        checker.headers("audit.export_headers", &mut self.export_headers);
        if self.retention.is_some_and(|retention| retention.0 < MIN_RETENTION) {
            checker.problem("audit.retention", "must be at least 7d");
        }
    }
}

/// The job that exports the next batch of events.
#[derive(Serialize, Deserialize)]
struct Export {}

impl Job for Export {
    const KIND: &'static str = "audit.export";

    fn lane(&self) -> Lane {
        Lane::Audit
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }

    /// All exports share one key, so that only one node exports at a time.
    fn ordering_key(&self) -> Option<String> {
        Some(Self::KIND.to_owned())
    }
}

/// The service that exports and deletes audit events.
#[derive(Clone)]
pub struct Audit {
    pub cx: Context,
    pub config: AuditConfig,
}

impl Audit {
    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, export);
    }

    /// When the oldest event that still has to be exported was recorded.
    pub async fn waiting_since(&self) -> Result<Option<DateTime>> {
        if self.config.export_url.is_none() {
            return Ok(None);
        }
        store::oldest_unexported_time(&self.cx.db).await
    }

    /// Enqueues an export whenever there are new events, for as long as the node runs. Returns
    /// immediately if no collector is configured.
    pub async fn keep_exporting(&self) {
        if self.config.export_url.is_none() {
            return;
        }
        loop {
            // An outage of the database is logged once elsewhere, and not every second here.
            if let Err(error) = self.enqueue_export_if_needed().await
                && !self.cx.db.is_down()
            {
                tracing::warn!(%error, "cannot queue the audit export");
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn enqueue_export_if_needed(&self) -> Result<()> {
        if self.waiting_since().await?.is_none() {
            return Ok(());
        }
        let mut tx = self.cx.db.begin().await?;
        tx.enqueue_unless_queued(&Export {}).await?;
        tx.commit().await
    }

    /// Deletes the events that are older than `audit.retention`.
    pub async fn sweep(&self) -> Result<()> {
        let Some(Span(retention)) = self.config.retention else { return Ok(()) };
        let cutoff = self.cx.now() - retention;
        let includes_unexported = self.config.export_url.is_none();
        store::delete_before(&self.cx.db, cutoff, includes_unexported).await
    }

    async fn post(&self, url: &Secret, events: &[RecordedEvent]) -> Result<StatusCode, String> {
        let mut request = self.cx.egress.request(Method::POST, url.expose())?;
        for (name, value) in &self.config.export_headers {
            request = request.header(name, value.expose());
        }
        let request = request.json(events).timeout(REQUEST_TIMEOUT);
        let response = request.send().await.map_err(egress::describe_error)?;
        Ok(response.status())
    }
}

/// Posts one batch of events to the collector. If the batch is too large, posts its first half.
///
/// Every error is retried, even a 4xx. The events stay in our database until they are exported.
async fn export(audit: Audit, _: Export, lease: Lease) -> Result<(), Failure> {
    let Some(url) = &audit.config.export_url else { return Ok(()) };
    let db = &audit.cx.db;
    let mut events = store::unexported(db, BATCH_SIZE).await?;
    if events.is_empty() {
        return Ok(());
    }

    loop {
        match METRICS.call("audit_export", audit.post(url, &events), is_accepted).await {
            Ok(status) if status.is_success() => return finish_batch(db, &events, lease).await,
            Ok(StatusCode::PAYLOAD_TOO_LARGE) if events.len() > 1 => {
                events.truncate(events.len() / 2);
            }
            Ok(status) => {
                return Err(retry_soon(format!("the collector answered {status}"), &lease));
            }
            Err(error) => {
                let cause = format!("the collector cannot be reached: {error}");
                return Err(retry_soon(cause, &lease));
            }
        }
    }
}

fn is_accepted(result: &Result<StatusCode, String>) -> bool {
    result.as_ref().is_ok_and(StatusCode::is_success)
}

/// The delay grows by one second with each attempt, up to [`MAX_RETRY_DELAY`].
fn retry_soon(cause: String, lease: &Lease) -> Failure {
    let delay = Duration::from_secs(lease.attempt.unsigned_abs().into()).min(MAX_RETRY_DELAY);
    Failure::new(cause, Retry::After(jitter(delay)))
}

async fn finish_batch(db: &Db, events: &[RecordedEvent], lease: Lease) -> Result<(), Failure> {
    let mut tx = db.begin().await?;
    store::mark_exported(&mut tx, events).await?;
    if events.len() > 1 {
        // More events may be waiting. Export them now instead of after the next poll.
        tx.enqueue_unless_queued(&Export {}).await?;
    }
    lease.complete(tx).await
}
