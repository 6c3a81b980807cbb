//! Limits how many clients, domains, groups and SCIM tokens a tenant may have.

mod store;

use foundation::db::Tx;
use foundation::{Error, ErrorCode, Result, TenantId};

/// Fails if the tenant has more than `max` rows in `table`. The error message names the table.
///
/// Call this after the insert, with the tenant's row locked, so that two concurrent inserts cannot
/// both pass.
pub async fn require_within_limit(
    tx: &Tx,
    table: &'static str,
    tenant: TenantId,
    max: i64,
) -> Result<()> {
    if store::count_rows(tx, table, tenant).await? > max {
        let detail = format!("A tenant may have at most {max} {}.", table.replace('_', " "));
        return Err(Error::with_code(ErrorCode::LimitReached, detail));
    }
    Ok(())
}
