//! How many tenants there are, from the counts that the database's triggers keep.

use chrono::{NaiveDate, TimeDelta};
use foundation::db::Read;
use foundation::{Actor, Result};

use crate::{Status, Tenants};

impl Tenants {
    /// How far back [`Self::arrivals`] can look.
    pub const COUNTED_DAYS: i64 = 30;

    /// Counts by status and tier.
    pub async fn census(&self, actor: &Actor) -> Result<Vec<(Status, String, i64)>> {
        actor.require_system_admin()?;
        let sql = "SELECT status, tier, CAST(sum(change) AS BIGINT) FROM tenant_counts
                   GROUP BY status, tier HAVING sum(change) > 0";
        self.cx.db.all(sql, &[]).await
    }

    /// How many were created on each of the last days in UTC, oldest first.
    pub async fn arrivals(&self, actor: &Actor) -> Result<Vec<(NaiveDate, i64)>> {
        actor.require_system_admin()?;
        let sql = "SELECT day, CAST(sum(change) AS BIGINT) FROM tenant_counts GROUP BY day";
        let found: Vec<(String, i64)> = self.cx.db.all(sql, &[]).await?;
        let count = |day: String| found.iter().find(|row| row.0 == day).map_or(0, |row| row.1);
        let days = self.first_counted_day().iter_days().take(Self::COUNTED_DAYS as usize);
        Ok(days.map(|day| (day, count(day.to_string()))).collect())
    }

    /// Adds the changes up, so that there stay a few rows for each recent day.
    pub async fn sweep(&self) -> Result<()> {
        let add_up = |rows: &str| {
            format!(
                "INSERT INTO tenant_counts (status, tier, day, change)
                 SELECT status, tier, CASE WHEN day < $1 THEN '' ELSE day END, sum(change)
                 FROM {rows} GROUP BY 1, 2, 3 HAVING sum(change) <> 0"
            )
        };
        let (mut tx, first) = (self.cx.db.begin().await?, self.first_counted_day().to_string());
        tx.serialize("tenant counts").await?;
        if self.cx.db.is_postgres() {
            let sql = "WITH taken AS (DELETE FROM tenant_counts RETURNING *)";
            tx.execute(&format!("{sql} {}", add_up("taken")), &[&first]).await?;
        } else {
            let (last,): (Option<i64>,) =
                tx.one("SELECT max(rowid) FROM tenant_counts", &[]).await?;
            tx.execute(&add_up("tenant_counts"), &[&first]).await?;
            tx.execute("DELETE FROM tenant_counts WHERE rowid <= $1", &[&last]).await?;
        }
        tx.commit().await
    }

    fn first_counted_day(&self) -> NaiveDate {
        (self.cx.now() - TimeDelta::days(Self::COUNTED_DAYS - 1)).date_naive()
    }
}
