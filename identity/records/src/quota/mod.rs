//! How many rows of a kind one tenant may have.

use foundation::db::{Read, Tx};
use foundation::{Error, ErrorCode, Result, TenantId};

/// Called after the insert, under the tenant's lock.
pub async fn require_within_limit(
    tx: &Tx,
    table: &'static str,
    tenant: TenantId,
    max: i64,
) -> Result<()> {
    let sql = format!("SELECT count(*) FROM {table} WHERE tenant_id = $1");
    let is_over = tx.one::<(i64,)>(&sql, &[&tenant]).await?.0 > max;
    let detail = || format!("A tenant may have at most {max} {}.", table.replace('_', " "));
    if is_over { Err(Error::with_code(ErrorCode::LimitReached, detail())) } else { Ok(()) }
}
