//! The console's first page: alerts, the number of tenants, and how long onboarding takes.

use askama::Template;
use axum::response::Response;
use chrono::TimeDelta;
use foundation::{Result, text};
use onboarding::statistics::{Percentiles, Timings};
use tenants::{Status, TenantCount};

use super::attention::{self, Alert};
use super::timeline;
use crate::request::AdminRequest;
use crate::ui::charts::{Bar, ColumnChart};
use crate::ui::format::group_digits;
use crate::ui::{English, HasBadge};

#[derive(Template)]
#[template(path = "console/overview.html")]
struct OverviewPage<'a> {
    request: &'a AdminRequest,
    /// The number of tenants for each pair of status and tier.
    counts: Vec<TenantCount>,
    /// The label of each recent day, and the number of tenants created on it.
    created_per_day: Vec<(String, i64)>,
    timings: Option<Timings>,
    alerts: Vec<Alert>,
}

/// A row of the table "Tenants by tier".
struct TierRow<'a> {
    tier: &'a str,
    total: i64,
    active: i64,
}

impl OverviewPage<'_> {
    fn count_with_status(&self, status: &Status) -> i64 {
        self.counts.iter().filter(|row| row.status == *status).map(|row| row.count).sum()
    }

    /// The counts of the tenants that are not deleted.
    fn live_counts(&self) -> impl Iterator<Item = &TenantCount> {
        self.counts.iter().filter(|row| row.status != Status::Deleted)
    }

    /// One row for each tier, the largest first.
    fn tier_rows(&self) -> Vec<TierRow<'_>> {
        let mut rows: Vec<TierRow<'_>> = Vec::new();
        for TenantCount { status, tier, count } in self.live_counts() {
            let active = if *status == Status::Active { *count } else { 0 };
            match rows.iter_mut().find(|row| row.tier == tier) {
                Some(row) => {
                    row.total += count;
                    row.active += active;
                }
                None => rows.push(TierRow { tier, total: *count, active }),
            }
        }
        rows.sort_by_key(|row| (-row.total, row.tier));
        rows
    }

    fn tier_bar(&self, row: &TierRow<'_>) -> Bar {
        let all_tenants = self.live_counts().map(|row| row.count).sum();
        Bar::new(row.active, row.total, all_tenants)
    }

    fn new_tenants_chart(&self) -> ColumnChart<'_> {
        ColumnChart { title: "New tenants by day", days: &self.created_per_day }
    }

    fn new_tenants_total(&self) -> i64 {
        self.created_per_day.iter().map(|(_, count)| count).sum()
    }
}

/// Draws a step's median and p95 as shares of the p95 of the whole onboarding.
fn timing_bar(step: &Percentiles, timings: &Timings) -> Bar {
    let micros = |time: TimeDelta| time.num_microseconds().unwrap_or_default();
    Bar::new(micros(step.median), micros(step.p95), micros(timings.whole.p95))
}

pub async fn show(request: AdminRequest) -> Result<Response> {
    let tenants = &request.services().tenants;
    let days = tenants.created_per_day(&request.actor).await?;
    let created_per_day =
        days.into_iter().map(|(day, count)| (day.format("%-d %b").to_string(), count)).collect();
    let body = OverviewPage {
        request: &request,
        counts: tenants.counts(&request.actor).await?,
        created_per_day,
        timings: request.console.onboarding.timings(&request.actor).await?,
        alerts: attention::collect(&request).await?,
    };

    let mut layout = request.layout("Overview", &body)?;
    if !request.is_read_only {
        layout = layout.with_button(English("New tenant"), request.route_to("/tenants/new"));
    }
    layout.into_response()
}
