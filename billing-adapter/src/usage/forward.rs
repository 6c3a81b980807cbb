//! The job that sends a tenant's usage to Stripe as meter events, so that each counts once.
//!
//! Recorded usage is added to hourly totals. This job moves the unsent part of each total into a
//! *report*, whose id and quantity never change, and sends each report as one meter event.
//!
//! # Invariants
//!
//! **No usage counts twice.** A report's id is the event's identifier, and Stripe ignores an
//! identifier that it has seen in the last 24 hours. So a report can simply be sent again during
//! that time, which starts at `first_sent_at`. That field is committed before the first request.
//! After that time, the job compares Stripe's total for the report's hour with the reports known
//! to be sent, and so learns whether the report arrived. The comparison is sound because reports
//! are sent one at a time, and one with an unknown outcome is always resolved first.
//!
//! **No usage is dropped silently.** A report that Stripe rejects, or that is too old for Stripe,
//! stays in the table with its error, and an event tells the operator.
//!
//! **Usage that is waiting always has a job.** `usage_queued` is true while the tenant has a job.
//! Recording usage and ending the job both hold the account's lock, so either the job sees the new
//! usage and stays queued, or the recording sees that there is no job and queues one.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DurationRound, TimeDelta};
use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, DateTime, Result, TenantId};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use stripe_billing::billing_meter_event::CreateBillingMeterEvent;
use stripe_billing::billing_meter_event_summary::ListIdBillingMeterEventSummary;

use super::{ReportStatus, UsageReport, store};
use crate::events::UsageRefused;
use crate::stripe::{MeterEventSummary, Stripe, StripeError};
use crate::{Billing, BillingAccount};

/// Stripe remembers an event's identifier for at least 24 hours. One hour is left as a margin.
const IDENTIFIER_LIFETIME: TimeDelta = TimeDelta::hours(23);
/// Stripe accepts no meter event with an older timestamp than this.
const MAX_EVENT_AGE: TimeDelta = TimeDelta::days(35);

#[derive(Serialize, Deserialize)]
pub struct ForwardUsageJob {
    tenant: TenantId,
}

impl Job for ForwardUsageJob {
    const KIND: &'static str = "billing.forward_usage";

    fn lane(&self) -> Lane {
        Lane::Billing
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }

    fn ordering_key(&self) -> Option<String> {
        Some(ordering_key(self.tenant))
    }
}

fn ordering_key(tenant: TenantId) -> String {
    format!("usage {tenant}")
}

/// Queues the job to run at `at`, unless the tenant has one. The caller must save the account.
pub async fn queue(tx: &mut Tx, account: &mut BillingAccount, at: DateTime) -> Result<()> {
    if !account.usage_queued {
        account.usage_queued = true;
        tx.enqueue_at(&ForwardUsageJob { tenant: account.tenant_id }, at).await?;
    }
    Ok(())
}

/// Makes the tenant's queued job run without further delay.
pub async fn forward_now(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.retry_now(Lane::Billing, &ordering_key(tenant)).await
}

/// Sends the reports that Stripe has rejected again. The caller must save the account.
pub async fn retry(tx: &mut Tx, account: &mut BillingAccount) -> Result<()> {
    store::reset_rejected(tx, account.tenant_id).await?;
    queue(tx, account, tx.now()).await?;
    forward_now(tx, account.tenant_id).await
}

/// Like [`retry`], but does nothing if no report was rejected. It is called after a successful
/// sync, because the operator may have fixed the cause by then.
pub async fn retry_if_rejected(tx: &mut Tx, account: &mut BillingAccount) -> Result<()> {
    if store::has_rejected(tx, account.tenant_id).await? {
        retry(tx, account).await?;
    }
    Ok(())
}

pub async fn run(billing: Billing, job: ForwardUsageJob, lease: Lease) -> Result<(), Failure> {
    let tenant = job.tenant;
    let db = &billing.cx.db;
    let interval = billing.config.usage_interval.to_std().max(Duration::from_secs(1));
    let run_again = |reason| Failure::new(reason, Retry::Waiting(interval));
    let stripe = billing.stripe()?;
    stripe.require_closed_circuit()?;

    let mut tx = db.begin().await?;
    let account = crate::store::lock(&mut tx, tenant).await?;
    if let Some(customer) = &account.remote.customer {
        store::create_reports(&mut tx, tenant).await?;
        lease.checkpoint(tx).await?;
        let sender = ReportSender { billing: &billing, stripe, lease: &lease, tenant, customer };
        while let Some(report) = store::next_pending(db, tenant).await? {
            sender.send(report).await?;
        }
    } else if account.cancelled_at.is_none() {
        return Err(run_again("waiting for the customer"));
    } else {
        // The account was cancelled before it had a customer, so there is nobody to bill.
        drop(tx);
    }

    let mut tx = db.begin().await?;
    let mut account = crate::store::lock(&mut tx, tenant).await?;
    let has_more = store::has_unreported(&tx, tenant).await?
        || store::next_pending(&tx, tenant).await?.is_some();
    account.usage_queued = has_more && account.remote.customer.is_some();
    crate::store::save(&mut tx, &account).await?;
    let retry = account.usage_queued.then(|| run_again("more usage has been recorded"));
    lease.commit(tx, retry).await
}

/// Sends one tenant's reports.
struct ReportSender<'a> {
    billing: &'a Billing,
    stripe: &'a Stripe,
    lease: &'a Lease,
    tenant: TenantId,
    customer: &'a str,
}

impl ReportSender<'_> {
    /// Sends the report, and saves its new status. After a temporary error it stays pending.
    async fn send(&self, mut report: UsageReport) -> Result<(), Failure> {
        let now = self.billing.cx.now();
        if report.first_sent_at.is_some_and(|at| now - at > IDENTIFIER_LIFETIME) {
            match self.has_arrived(&report).await {
                Ok(true) => return self.mark_sent(report).await,
                Ok(false) => report.first_sent_at = None,
                Err(failure) if failure.is_permanent() => {
                    return self.mark_unsent(report, ReportStatus::Rejected, failure.cause).await;
                }
                Err(failure) => return Err(failure),
            }
        }
        if now - report.at > MAX_EVENT_AGE {
            let error = "Stripe takes no usage older than 35 days".to_owned();
            return self.mark_unsent(report, ReportStatus::Expired, error).await;
        }

        let is_first_attempt = report.first_sent_at.is_none();
        if is_first_attempt {
            if !self.stripe.has_usable_meter(&report.meter).await? {
                let error = format!(
                    "No active meter at Stripe has the event name {}, sums raw events and has the \
                     default payload keys",
                    report.meter
                );
                return self.mark_unsent(report, ReportStatus::Rejected, error).await;
            }
            report.first_sent_at = Some(now);
            self.save(&report).await?;
        }

        let Err(error) = self.create_meter_event(&report).await else {
            return self.mark_sent(report).await;
        };
        if is_first_attempt && error.had_no_effect() {
            report.first_sent_at = None;
        }
        let failure = Failure::from(error);
        if failure.is_permanent() {
            return self.mark_unsent(report, ReportStatus::Rejected, failure.cause).await;
        }
        self.save(&report).await?;
        Err(failure)
    }

    /// Succeeds too if Stripe already has the event, from an earlier attempt.
    async fn create_meter_event(&self, report: &UsageReport) -> Result<(), StripeError> {
        let payload = HashMap::from([
            ("stripe_customer_id".to_owned(), self.customer.to_owned()),
            ("value".to_owned(), report.quantity.to_string()),
        ]);
        let event = CreateBillingMeterEvent::new(&report.meter, payload)
            .identifier(report.id.to_string())
            .timestamp(report.at.timestamp());
        match self.stripe.call::<IgnoredAny>(&event).await {
            Ok(_) => Ok(()),
            Err(error) if is_duplicate_event(&error) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Whether Stripe has counted the report. It has if its total for the report's hour covers the
    /// reports that are known to be sent and this one as well.
    async fn has_arrived(&self, report: &UsageReport) -> Result<bool, Failure> {
        let meters = self.stripe.meters().await?;
        let start = report.at.duration_trunc(TimeDelta::hours(1)).map_err(Failure::permanent)?;
        let end = start + TimeDelta::hours(1);

        let mut total_at_stripe = 0.0;
        for meter in meters.iter().filter(|meter| meter.event_name == report.meter) {
            let first_page = ListIdBillingMeterEventSummary::new(
                meter.id.as_str(),
                self.customer,
                end.timestamp(),
                start.timestamp(),
            );
            let starting_after = ListIdBillingMeterEventSummary::starting_after;
            let summaries: Vec<MeterEventSummary> =
                self.stripe.list(first_page, starting_after).await?;
            total_at_stripe += summaries.iter().map(|part| part.aggregated_value).sum::<f64>();
        }

        let db = &self.billing.cx.db;
        let already_sent = store::sent_between(db, self.tenant, &report.meter, start, end).await?;
        Ok(total_at_stripe >= (already_sent + report.quantity) as f64)
    }

    async fn mark_sent(&self, report: UsageReport) -> Result<(), Failure> {
        self.save(&UsageReport { status: ReportStatus::Sent, error: None, ..report }).await
    }

    async fn mark_unsent(
        &self,
        report: UsageReport,
        status: ReportStatus,
        error: String,
    ) -> Result<(), Failure> {
        self.save(&UsageReport { status, error: Some(error), ..report }).await
    }

    /// Saves the report and, if it has an error, records an event for the operator. Fails if
    /// another worker has taken the job over.
    async fn save(&self, report: &UsageReport) -> Result<(), Failure> {
        let mut tx = self.billing.cx.db.begin().await?;
        store::save(&mut tx, report).await?;
        if let Some(error) = &report.error {
            let event = UsageRefused {
                tenant_id: self.tenant,
                meter: report.meter.clone(),
                quantity: report.quantity,
                error: error.clone(),
            };
            tx.record(&Actor::System, event).await?;
        }
        self.lease.checkpoint(tx).await
    }
}

fn is_duplicate_event(error: &StripeError) -> bool {
    error.has_code("duplicate_meter_event")
        || matches!(error, StripeError::Rejected(body) if body.message.contains("already exists"))
}
