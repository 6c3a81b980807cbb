//! The job that sends a tenant's usage to Stripe as meter events, each exactly once.

use std::collections::HashMap;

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
use crate::stripe::{Fault, Summary};
use crate::{Billing, BillingAccount};

/// Stripe recognises an event's identifier for at least 24 hours.
const IDENTIFIER_TRUSTED_FOR: TimeDelta = TimeDelta::hours(23);
const OLDEST_ACCEPTED: TimeDelta = TimeDelta::days(35);

#[derive(Serialize, Deserialize)]
pub struct Forward {
    tenant: TenantId,
}

impl Job for Forward {
    const KIND: &'static str = "billing.forward_usage";

    fn lane(&self) -> Lane {
        Lane::Billing
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }

    fn ordering_key(&self) -> Option<String> {
        Some(format!("usage {}", self.tenant))
    }
}

/// The caller saves the account.
pub async fn queue(tx: &mut Tx, account: &mut BillingAccount, at: DateTime) -> Result<()> {
    if !std::mem::replace(&mut account.usage_queued, true) {
        tx.enqueue_at(&Forward { tenant: account.tenant_id }, at).await?;
    }
    Ok(())
}

async fn hasten(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.hasten(Lane::Billing, &Forward { tenant }.ordering_key().unwrap_or_default()).await
}

/// Whether usage from up to `time` has yet to be sent. `is_new` says that `time` is now.
pub async fn lingers(tx: &mut Tx, tenant: TenantId, time: DateTime, is_new: bool) -> Result<bool> {
    if is_new {
        store::bundle(tx, tenant).await?;
    }
    hasten(tx, tenant).await?;
    store::has_pending_until(tx, tenant, time).await
}

/// Sends again what was refused. The caller saves the account.
pub async fn retry(tx: &mut Tx, account: &mut BillingAccount) -> Result<()> {
    store::forget_refusals(tx, account.tenant_id).await?;
    queue(tx, account, tx.now()).await?;
    hasten(tx, account.tenant_id).await
}

/// For when Stripe has just answered well: the cause of a refusal may have been mended.
pub async fn retry_if_refused(tx: &mut Tx, account: &mut BillingAccount) -> Result<()> {
    if store::has_refusals(tx, account.tenant_id).await? {
        retry(tx, account).await
    } else {
        Ok(())
    }
}

pub async fn forward(
    billing: Billing,
    Forward { tenant }: Forward,
    lease: Lease,
) -> Result<(), Failure> {
    let db = &billing.cx.db;
    let later = Retry::Waiting(
        billing.config.usage_interval.to_std().max(std::time::Duration::from_secs(1)),
    );
    billing.stripe()?.require_closed_circuit()?;
    let mut tx = db.begin().await?;
    let account = crate::store::lock(&mut tx, tenant).await?;
    match &account.remote.customer {
        Some(customer) => {
            store::bundle(&mut tx, tenant).await?;
            lease.checkpoint(tx).await?;
            while let Some(report) = store::next_pending(db, tenant).await? {
                Sender { billing: &billing, lease: &lease, tenant, customer }.send(report).await?;
            }
        }
        None if account.cancelled_at.is_none() => {
            return Err(Failure::new("waiting for the customer", later));
        }
        None => drop(tx),
    }

    let mut tx = db.begin().await?;
    let mut account = crate::store::lock(&mut tx, tenant).await?;
    let has_more = store::has_unbundled(&tx, tenant).await?
        || store::next_pending(&tx, tenant).await?.is_some();
    account.usage_queued = has_more && account.remote.customer.is_some();
    crate::store::save(&mut tx, &account).await?;
    lease.commit(tx, account.usage_queued.then(|| Failure::new("more usage has come", later))).await
}

struct Sender<'a> {
    billing: &'a Billing,
    lease: &'a Lease,
    tenant: TenantId,
    customer: &'a str,
}

impl Sender<'_> {
    async fn send(&self, mut report: UsageReport) -> Result<(), Failure> {
        let now = self.billing.cx.now();
        if report.first_sent_at.is_some_and(|at| now - at > IDENTIFIER_TRUSTED_FOR) {
            match self.has_arrived(&report).await {
                Ok(true) => return self.settle(report, ReportStatus::Sent, None).await,
                Ok(false) => report.first_sent_at = None,
                Err(failure) if failure.is_permanent() => {
                    return self.settle(report, ReportStatus::Refused, Some(failure.cause)).await;
                }
                Err(failure) => return Err(failure),
            }
        }
        if now - report.at > OLDEST_ACCEPTED {
            let error = "Stripe takes no usage older than 35 days".to_owned();
            return self.settle(report, ReportStatus::Expired, Some(error)).await;
        }
        let is_first = report.first_sent_at.is_none();
        if is_first && !self.billing.stripe()?.counts(&report.meter).await? {
            let error = format!(
                "No active meter at Stripe has the event name {}, sums raw events and has the \
                 default payload keys",
                report.meter
            );
            return self.settle(report, ReportStatus::Refused, Some(error)).await;
        } else if is_first {
            report.first_sent_at = Some(now);
            self.save(&report).await?;
        }
        let payload = [
            ("stripe_customer_id", self.customer.to_owned()),
            ("value", report.quantity.to_string()),
        ];
        let payload: HashMap<_, _> =
            payload.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        let event = CreateBillingMeterEvent::new(&report.meter, payload)
            .identifier(report.id.to_string())
            .timestamp(report.at.timestamp());
        match self.billing.stripe()?.call::<IgnoredAny>(&event).await {
            Ok(_) => self.settle(report, ReportStatus::Sent, None).await,
            Err(Fault::Refused(refusal))
                if refusal.code.as_deref() == Some("duplicate_meter_event")
                    || refusal.message.contains("already exists") =>
            {
                self.settle(report, ReportStatus::Sent, None).await
            }
            Err(fault) => {
                if is_first
                    && matches!(fault, Fault::Refused(_) | Fault::NotSent(_) | Fault::CircuitOpen)
                {
                    report.first_sent_at = None;
                }
                match Failure::from(fault) {
                    Failure { cause, retry: Retry::Never } => {
                        self.settle(report, ReportStatus::Refused, Some(cause)).await
                    }
                    passing => self.save(&report).await.and(Err(passing)),
                }
            }
        }
    }

    /// Whether Stripe's total for the report's hour is more than the reports known to be sent.
    async fn has_arrived(&self, report: &UsageReport) -> Result<bool, Failure> {
        let stripe = self.billing.stripe()?;
        let meters = stripe.meters().await?;
        let from = report.at.duration_trunc(TimeDelta::hours(1)).map_err(Failure::permanent)?;
        let (to, mut counted) = (from + TimeDelta::hours(1), 0.0);
        for meter in meters.iter().filter(|meter| meter.event_name == report.meter) {
            let page = |after: Option<String>| {
                let (id, start, end) = (meter.id.as_str(), from.timestamp(), to.timestamp());
                let list = ListIdBillingMeterEventSummary::new(id, self.customer, end, start);
                after.into_iter().fold(list, ListIdBillingMeterEventSummary::starting_after)
            };
            counted +=
                stripe.list(page).await?.iter().map(|s: &Summary| s.aggregated_value).sum::<f64>();
        }
        let sent =
            store::sent_between(&self.billing.cx.db, self.tenant, &report.meter, from, to).await?;
        Ok(counted >= (sent + report.quantity) as f64)
    }

    async fn save(&self, report: &UsageReport) -> Result<(), Failure> {
        let mut tx = self.billing.cx.db.begin().await?;
        store::save(&mut tx, report).await?;
        if let Some(error) = report.error.clone() {
            let (meter, quantity) = (report.meter.clone(), report.quantity);
            tx.record(
                &Actor::System,
                UsageRefused { tenant_id: self.tenant, meter, quantity, error },
            )
            .await?;
        }
        self.lease.checkpoint(tx).await
    }

    async fn settle(
        &self,
        report: UsageReport,
        status: ReportStatus,
        error: Option<String>,
    ) -> Result<(), Failure> {
        self.save(&UsageReport { status, error, ..report }).await
    }
}
