//! The SQL of the `invitations` table.

use foundation::db::{Read, Tx};
use foundation::secrets::sha256;
use foundation::{AccountId, DateTime, Result, TenantId};

/// Stores an invitation, and deletes any earlier one for the same account and tenant.
pub async fn replace(
    tx: &mut Tx,
    token: &str,
    account: AccountId,
    tenant: Option<TenantId>,
    expires_at: DateTime,
) -> Result<()> {
    let sql = "DELETE FROM invitations WHERE account_id = $1 AND tenant_id IS NOT DISTINCT FROM $2";
    tx.execute(sql, &[&account, &tenant]).await?;
    let sql = "INSERT INTO invitations (token_hash, account_id, tenant_id, expires_at)
               VALUES ($1, $2, $3, $4)";
    tx.execute(sql, &[&sha256(token), &account, &tenant, &expires_at]).await?;
    Ok(())
}

/// Returns the account and tenant of an unexpired invitation. A system admin's has no tenant.
pub async fn find(
    db: &impl Read,
    token: &str,
    now: DateTime,
) -> Result<Option<(AccountId, Option<TenantId>)>> {
    let sql = "SELECT account_id, tenant_id FROM invitations
               WHERE token_hash = $1 AND expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

/// Whether the account has any unexpired invitation.
pub(crate) async fn is_open_for(tx: &Tx, account: AccountId) -> Result<bool> {
    let sql = "SELECT 1 FROM invitations WHERE account_id = $1 AND expires_at > $2";
    Ok(tx.optional::<()>(sql, &[&account, &tx.now()]).await?.is_some())
}

/// Whether the account has an unexpired invitation to this tenant.
pub(crate) async fn is_open_in(tx: &Tx, account: AccountId, tenant: TenantId) -> Result<bool> {
    let sql =
        "SELECT 1 FROM invitations WHERE account_id = $1 AND tenant_id = $2 AND expires_at > $3";
    Ok(tx.optional::<()>(sql, &[&account, &tenant, &tx.now()]).await?.is_some())
}

/// Deletes an invitation. If several requests use the same link, only one of them gets true.
pub async fn redeem(tx: &mut Tx, token: &str) -> Result<bool> {
    Ok(tx.execute("DELETE FROM invitations WHERE token_hash = $1", &[&sha256(token)]).await? == 1)
}
