//! Counts tenants without scanning the `tenants` table.
//!
//! Whenever a tenant is created, or changes its status or tier, database triggers append rows of
//! +1 and -1 to `tenant_counts`. A count is the sum of those rows. The triggers never update a
//! row, so concurrent onboardings do not wait for each other.

use chrono::{NaiveDate, TimeDelta};
use foundation::{Actor, Permission, Result};

use crate::{Status, Tenants, store};

/// How many tenants have one status and one tier.
#[derive(Clone, Debug, sqlx::FromRow)]
pub struct TenantCount {
    pub status: Status,
    pub tier: String,
    pub count: i64,
}

impl Tenants {
    /// How many days [`Self::created_per_day`] covers, including today.
    pub const COUNTED_DAYS: i64 = 30;

    /// Counts the tenants by status and tier. A combination with no tenants is left out.
    pub async fn counts(&self, actor: &Actor) -> Result<Vec<TenantCount>> {
        actor.require_global(Permission::ListTenants)?;
        store::count_by_status_and_tier(&self.cx.db).await
    }

    /// Counts the tenants that were created on each recent day in UTC, oldest day first.
    pub async fn created_per_day(&self, actor: &Actor) -> Result<Vec<(NaiveDate, i64)>> {
        actor.require_global(Permission::ListTenants)?;
        let counts = store::count_by_creation_day(&self.cx.db).await?;
        let count_on = |day: NaiveDate| counts.get(&day.to_string()).copied().unwrap_or(0);
        let days = self.first_counted_day().iter_days().take(Self::COUNTED_DAYS as usize);
        Ok(days.map(|day| (day, count_on(day))).collect())
    }

    /// Replaces the rows that the triggers have appended by their sums, to keep the table small.
    pub async fn sweep(&self) -> Result<()> {
        store::compact_counts(&self.cx.db, self.first_counted_day()).await
    }

    fn first_counted_day(&self) -> NaiveDate {
        (self.cx.now() - TimeDelta::days(Self::COUNTED_DAYS - 1)).date_naive()
    }
}
