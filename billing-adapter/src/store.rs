//! The SQL of the `billing_accounts` table.

use foundation::db::{Query, Read, Tx};
use foundation::{Result, TenantId};

use crate::BillingAccount;

pub async fn find_many(db: &impl Read, tenants: &[TenantId]) -> Result<Vec<BillingAccount>> {
    Query::new("SELECT * FROM billing_accounts").among("tenant_id", tenants).all(db).await
}

/// Gives false if the tenant has an account already.
pub(crate) async fn insert(tx: &mut Tx, account: &BillingAccount) -> Result<bool> {
    let sql = "INSERT INTO billing_accounts (tenant_id, provider, status, tier, price, email,
                                             trial_ends_at, created_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
               ON CONFLICT DO NOTHING";
    let BillingAccount { tenant_id, provider, status, tier, price, email, .. } = account;
    let (trial, created) = (&account.trial_ends_at, &account.created_at);
    Ok(tx.execute(sql, &[tenant_id, provider, status, tier, price, email, trial, created]).await?
        == 1)
}

/// Gives false if the tenant has no open account.
pub(crate) async fn cancel(tx: &mut Tx, tenant: TenantId) -> Result<bool> {
    let sql = "UPDATE billing_accounts SET cancelled_at = $2, email = NULL
               WHERE tenant_id = $1 AND cancelled_at IS NULL";
    Ok(tx.execute(sql, &[&tenant, &tx.now()]).await? == 1)
}
