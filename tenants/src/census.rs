//! How many tenants there are.

use foundation::db::Read;
use foundation::{Actor, DateTime, Result};

use crate::{Status, Tenants};

impl Tenants {
    /// Counts by status and tier. It reads one index entry for each tenant.
    pub async fn census(&self, actor: &Actor) -> Result<Vec<(Status, String, i64)>> {
        actor.require_system_admin()?;
        self.cx
            .db
            .all("SELECT status, tier, count(*) FROM tenants GROUP BY status, tier", &[])
            .await
    }

    /// How many were created on each day in UTC, written as `2026-12-31`, that has any.
    pub async fn arrivals(&self, actor: &Actor, since: DateTime) -> Result<Vec<(String, i64)>> {
        actor.require_system_admin()?;
        let utc = if self.cx.db.is_postgres() { "AT TIME ZONE 'UTC'" } else { "" };
        let sql = format!(
            "SELECT substr(CAST(created_at {utc} AS TEXT), 1, 10), count(*) FROM tenants
             WHERE created_at >= $1 GROUP BY 1"
        );
        self.cx.db.all(&sql, &[&since]).await
    }
}
