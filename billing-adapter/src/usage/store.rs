//! The SQL for usage.
//!
//! | Table | Holds |
//! | --- | --- |
//! | `usage_records` | A hash of each record's id, only to recognize a duplicate |
//! | `usage_totals` | The total for each meter and hour, and the part of it that is in no report |
//! | `usage_reports` | One row for each meter event that is sent to Stripe |
//!
//! Lock the tenant's billing account before you add usage or create reports.

use chrono::TimeDelta;
use foundation::db::{Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::secrets::sha256;
use foundation::{DateTime, Error, ErrorCode, FieldProblem, Result, TenantId};
use uuid::Uuid;

use super::{Period, ReportStatus, UsageFilter, UsageRecord, UsageReport, UsageTotal};

/// How long a record that is sent again is recognized as a duplicate.
const RECORD_ID_LIFETIME: TimeDelta = TimeDelta::days(90);
/// A sent report is needed as long as another report can fall into the same hour, because the
/// forwarding job compares their sum with Stripe's total. Stripe accepts usage for 35 days.
const SENT_REPORT_LIFETIME: TimeDelta = TimeDelta::days(40);

pub enum AddOutcome {
    Counted,
    /// The same record has been counted before, so nothing was changed.
    Duplicate,
}

/// Adds a record to the total for the hour of `at`. With `is_forwarded`, its quantity is also
/// marked to be sent to Stripe.
pub async fn add(
    tx: &mut Tx,
    tenant: TenantId,
    record: &UsageRecord,
    at: DateTime,
    is_forwarded: bool,
) -> Result<AddOutcome> {
    let UsageRecord { id, meter, quantity, .. } = record;
    let key = sha256(format!("{tenant} {id}"));
    let sql = "INSERT INTO usage_records (key_hash, meter, quantity, expires_at)
               VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
    if tx.execute(sql, &[&key, meter, quantity, &(tx.now() + RECORD_ID_LIFETIME)]).await? == 0 {
        let sql = "SELECT meter = $2 AND quantity = $3 FROM usage_records WHERE key_hash = $1";
        let (is_same,): (bool,) = tx.one(sql, &[&key, meter, quantity]).await?;
        if is_same {
            return Ok(AddOutcome::Duplicate);
        }
        let detail =
            format!("The id {id} was used for another meter or quantity. Nothing was recorded.");
        return Err(Error::with_code(ErrorCode::UsageMismatch, detail));
    }

    // The limit on an hour's total keeps a month's sum within 64 bits.
    let sql = "INSERT INTO usage_totals AS t (tenant_id, meter, hour, quantity, unsent, latest_at)
               VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (tenant_id, hour, meter) DO UPDATE
               SET quantity = t.quantity + $4, unsent = t.unsent + $5,
                   latest_at = CASE WHEN t.latest_at > $6 THEN t.latest_at ELSE $6 END
               WHERE t.quantity < 10000000000000000";
    let hour = at.format("%Y-%m-%dT%H").to_string();
    let unsent = if is_forwarded { *quantity } else { 0 };
    if tx.execute(sql, &[&tenant, meter, &hour, quantity, &unsent, &at]).await? == 0 {
        let problem = FieldProblem::other(format!("the hour's total of {meter} is past 10^16"));
        return Err(Error::invalid("quantity", problem));
    }
    Ok(AddOutcome::Counted)
}

pub async fn totals(db: &Db, tenant: TenantId, filter: UsageFilter) -> Result<Vec<UsageTotal>> {
    let sql = "SELECT substr(hour, 1, $2) AS period, meter,
                      CAST(sum(quantity) AS BIGINT) AS quantity
               FROM usage_totals
               WHERE tenant_id = $1 AND hour >= $3 AND hour <= $4 AND meter = coalesce($5, meter)
               GROUP BY 1, 2";
    // An hour is stored as `2026-01-31T23`, so its day and its month are prefixes of it.
    let prefix_length: i32 = if filter.period == Some(Period::Day) { 10 } else { 7 };
    let from = filter.from.map_or("0000".to_owned(), |day| format!("{day}T00"));
    let to = filter.to.map_or("9999".to_owned(), |day| format!("{day}T23"));
    let mut totals: Vec<UsageTotal> =
        db.all(sql, &[&tenant, &prefix_length, &from, &to, &filter.meter]).await?;
    totals.sort_by(|a, b| (&a.period, &a.meter).cmp(&(&b.period, &b.meter)));
    Ok(totals)
}

/// Moves the usage that is in no report yet into new reports, one for each meter and hour.
pub async fn create_reports(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql =
        "SELECT meter, unsent, latest_at FROM usage_totals WHERE tenant_id = $1 AND unsent > 0";
    for (meter, quantity, at) in tx.all::<(String, i64, DateTime)>(sql, &[&tenant]).await? {
        let sql = "INSERT INTO usage_reports (id, tenant_id, meter, quantity, at, status)
                   VALUES ($1, $2, $3, $4, $5, 'pending')";
        tx.execute(sql, &[&Uuid::new_v4(), &tenant, &meter, &quantity, &at]).await?;
    }
    let sql = "UPDATE usage_totals SET unsent = 0 WHERE tenant_id = $1 AND unsent > 0";
    tx.execute(sql, &[&tenant]).await?;
    Ok(())
}

/// Whether the tenant has usage that must be sent but is in no report yet.
pub async fn has_unreported(tx: &Tx, tenant: TenantId) -> Result<bool> {
    let sql = "SELECT 1 FROM usage_totals WHERE tenant_id = $1 AND unsent > 0 LIMIT 1";
    Ok(tx.optional::<()>(sql, &[&tenant]).await?.is_some())
}

/// Whether a report of usage from up to `time` is still waiting to be sent.
pub async fn has_pending_until(tx: &Tx, tenant: TenantId, time: DateTime) -> Result<bool> {
    let sql = "SELECT 1 FROM usage_reports
               WHERE tenant_id = $1 AND status = 'pending' AND at <= $2 LIMIT 1";
    Ok(tx.optional::<()>(sql, &[&tenant, &time]).await?.is_some())
}

/// The report to send next. One that Stripe may already have counted comes first, so that there is
/// never more than one report with an unknown outcome.
pub async fn next_pending(db: &impl Read, tenant: TenantId) -> Result<Option<UsageReport>> {
    let sql = "SELECT * FROM usage_reports WHERE tenant_id = $1 AND status = 'pending'
               ORDER BY first_sent_at IS NULL, at LIMIT 1";
    db.optional(sql, &[&tenant]).await
}

pub async fn save(tx: &mut Tx, report: &UsageReport) -> Result<()> {
    let sql = "UPDATE usage_reports
               SET status = $2, error = $3, first_sent_at = $4, expires_at = $5
               WHERE id = $1";
    let UsageReport { id, status, error, first_sent_at, .. } = report;
    let expires_at = (*status == ReportStatus::Sent).then(|| tx.now() + SENT_REPORT_LIFETIME);
    tx.execute(sql, &[id, status, error, first_sent_at, &expires_at]).await?;
    Ok(())
}

/// The total quantity of a meter's sent reports, from `from` until just before `to`.
pub async fn sent_between(
    db: &Db,
    tenant: TenantId,
    meter: &str,
    from: DateTime,
    to: DateTime,
) -> Result<i64> {
    let sql = "SELECT CAST(coalesce(sum(quantity), 0) AS BIGINT) FROM usage_reports
               WHERE tenant_id = $1 AND status = 'sent' AND meter = $2 AND at >= $3 AND at < $4";
    Ok(db.one::<(i64,)>(sql, &[&tenant, &meter, &from, &to]).await?.0)
}

pub async fn has_rejected(tx: &Tx, tenant: TenantId) -> Result<bool> {
    let sql = "SELECT 1 FROM usage_reports WHERE tenant_id = $1 AND status = 'refused' LIMIT 1";
    Ok(tx.optional::<()>(sql, &[&tenant]).await?.is_some())
}

/// Makes the rejected reports pending again.
pub async fn reset_rejected(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql = "UPDATE usage_reports SET status = 'pending', error = NULL
               WHERE tenant_id = $1 AND status = 'refused'";
    tx.execute(sql, &[&tenant]).await?;
    Ok(())
}

pub async fn unsent(db: &Db, tenant: TenantId, paging: &Paging) -> Result<Page<UsageReport>> {
    let query = Query::new("SELECT * FROM usage_reports")
        .filter("tenant_id = ? AND status <> 'sent'", Some(tenant))
        .filter_pair("(at, id) > (?, ?)", paging.after::<(DateTime, Uuid)>()?)
        .order("at, id", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |report: &UsageReport| (report.at, report.id))
}
