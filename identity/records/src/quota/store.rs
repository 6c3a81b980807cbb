//! The SQL that counts a tenant's rows.

use foundation::db::Read;
use foundation::{Result, TenantId};

/// `table` becomes part of the SQL, so it must be a constant.
pub async fn count_rows(db: &impl Read, table: &'static str, tenant: TenantId) -> Result<i64> {
    let sql = format!("SELECT count(*) FROM {table} WHERE tenant_id = $1");
    let (count,) = db.one::<(i64,)>(&sql, &[&tenant]).await?;
    Ok(count)
}
