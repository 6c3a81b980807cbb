//! Records the usage that the operator's services report, and adds it up by period.

pub(crate) mod forward;
mod store;

use chrono::{Datelike, NaiveDate, TimeDelta};
use foundation::paging::{Page, Paging};
use foundation::{
    Actor, DateTime, Error, ErrorCode, FieldProblem, Invalid, Permission, Result, TenantId, text,
    text_enum,
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

pub(crate) use forward::{forward_now, retry, retry_if_rejected};
pub(crate) use store::{create_reports, has_pending_until};

use self::store::AddOutcome;
use crate::{Billing, ProviderKind};

const MAX_BATCH: usize = 1000;
const MAX_QUANTITY: i64 = 1_000_000_000_000_000;
const MAX_AGE: TimeDelta = TimeDelta::days(400);
/// How far ahead of ours a service's clock may be.
const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::minutes(5);

/// An amount of something that a tenant has used.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageRecord {
    /// An id of your choice, unique within the tenant. A record that is sent twice counts once.
    pub id: String,
    /// What was used. With Stripe, this is the event name of a meter.
    pub meter: String,
    #[schema(minimum = 0)]
    pub quantity: i64,
    /// When it was used. The default is now.
    pub at: Option<DateTime>,
}

/// How many records were counted, and how many had been counted before.
#[derive(Default, Serialize, ToSchema)]
pub struct UsageReceipt {
    pub accepted: usize,
    pub duplicates: usize,
}

text_enum! {
    /// A calendar period in UTC.
    #[derive(Default)]
    Period {
        #[default]
        Month = "month",
        Day = "day",
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UsageFilter {
    /// The period to add up by. The default is `month`.
    #[param(inline)]
    pub period: Option<Period>,
    pub meter: Option<String>,
    /// The first day to count.
    pub from: Option<NaiveDate>,
    /// The last day to count.
    pub to: Option<NaiveDate>,
}

/// One meter's usage in one period.
#[derive(Serialize, sqlx::FromRow, ToSchema)]
pub struct UsageTotal {
    /// The month or the day, such as `2026-01` or `2026-01-31`.
    pub period: String,
    pub meter: String,
    pub quantity: i64,
}

text_enum! {
    /// Whether a report has reached the payment provider. A `refused` report is sent again when
    /// billing is retried. An `expired` report is too old for the provider to accept.
    ReportStatus {
        Pending = "pending",
        Sent = "sent",
        Rejected = "refused",
        Expired = "expired",
    }
}

/// Usage that is sent to the payment provider as one meter event.
#[derive(Serialize, sqlx::FromRow, ToSchema)]
pub struct UsageReport {
    pub id: uuid::Uuid,
    pub meter: String,
    pub quantity: i64,
    pub at: DateTime,
    pub status: ReportStatus,
    pub error: Option<String>,
    /// When the report was first sent, if Stripe may have counted that attempt.
    #[serde(skip)]
    first_sent_at: Option<DateTime>,
}

impl UsageRecord {
    /// Adds each of the record's problems to `invalid`, with `prefix` before the field's name.
    fn check(&self, invalid: &mut Invalid, prefix: &str, now: DateTime) {
        let mut require = |field: &str, is_met: bool, rule: &str| {
            if !is_met {
                invalid.add(format!("{prefix}{field}"), FieldProblem::other(rule));
            }
        };
        let is_meter_char = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        let is_meter_name =
            (1..=100).contains(&self.meter.len()) && self.meter.chars().all(is_meter_char);
        let is_id = text::validate_line(&self.id, 255).is_ok();
        let at = self.at.unwrap_or(now);
        require("id", is_id, "must be 1 to 255 characters on one line");
        require("meter", is_meter_name, "must be 1 to 100 letters, digits, _, - and .");
        require("quantity", (0..=MAX_QUANTITY).contains(&self.quantity), "must be from 0 to 10^15");
        require("at", at <= now + MAX_CLOCK_SKEW, "must not be in the future");
        require("at", at >= now - MAX_AGE, "must be within the last 400 days");
    }
}

impl Billing {
    /// Adds the records to the tenant's totals. If any record is rejected, none is stored.
    pub async fn record_usage(
        &self,
        actor: &Actor,
        tenant: TenantId,
        records: Vec<UsageRecord>,
    ) -> Result<UsageReceipt> {
        actor.require(Permission::RecordUsage, tenant)?;
        if records.len() > MAX_BATCH {
            let problem = FieldProblem::other(format!("must be at most {MAX_BATCH} records"));
            return Err(Error::invalid("items", problem));
        }
        let now = self.cx.now();
        let mut invalid = Invalid::default();
        for (index, record) in records.iter().enumerate() {
            let prefix = if records.len() == 1 { String::new() } else { format!("[{index}].") };
            record.check(&mut invalid, &prefix, now);
        }
        invalid.finish(Some(()))?;

        let mut tx = self.cx.db.begin().await?;
        tenants::find(&tx, tenant).await?.require_not_deleted()?;
        let no_account =
            || Error::with_code(ErrorCode::NotBilledYet, "The tenant has no billing account yet.");
        let mut account =
            crate::store::lock_if_exists(&mut tx, tenant).await?.ok_or_else(no_account)?;

        let is_forwarded = account.provider == ProviderKind::Stripe;
        let mut receipt = UsageReceipt::default();
        for record in &records {
            let at = record.at.map_or(now, |at| at.min(now));
            match store::add(&mut tx, tenant, record, at, is_forwarded).await? {
                AddOutcome::Counted => receipt.accepted += 1,
                AddOutcome::Duplicate => receipt.duplicates += 1,
            }
        }

        if is_forwarded && receipt.accepted > 0 && !account.usage_queued {
            forward::queue(&mut tx, &mut account, now + self.config.usage_interval.0).await?;
            crate::store::save(&mut tx, &account).await?;
        }
        tx.commit().await?;
        Ok(receipt)
    }

    /// Lists one total for each period and meter, oldest first.
    pub async fn usage(
        &self,
        actor: &Actor,
        tenant: TenantId,
        filter: UsageFilter,
        paging: &Paging,
    ) -> Result<Page<UsageTotal>> {
        actor.require(Permission::ReadUsage, tenant)?;
        tenants::find(&self.cx.db, tenant).await?;
        let totals = store::totals(&self.cx.db, tenant, filter).await?;
        paging.slice(totals, |total| (total.period.clone(), total.meter.clone()))
    }

    /// Lists the monthly totals of the last year, newest first, for the tenant's billing page.
    pub async fn recent_usage(&self, actor: &Actor, tenant: TenantId) -> Result<Vec<UsageTotal>> {
        actor.require(Permission::ReadBilling, tenant)?;
        let year_ago = (self.cx.now() - TimeDelta::days(365)).date_naive();
        let from = year_ago.with_day(1);
        let filter = UsageFilter { period: Some(Period::Month), meter: None, from, to: None };
        let mut totals = store::totals(&self.cx.db, tenant, filter).await?;
        totals.sort_by(|a, b| b.period.cmp(&a.period));
        Ok(totals)
    }

    /// Lists the reports that have not reached Stripe, oldest first.
    pub async fn unsent_usage(
        &self,
        actor: &Actor,
        tenant: TenantId,
        paging: &Paging,
    ) -> Result<Page<UsageReport>> {
        actor.require(Permission::ReadUsage, tenant)?;
        tenants::find(&self.cx.db, tenant).await?;
        store::unsent(&self.cx.db, tenant, paging).await
    }
}
