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

/// Gives false if the tenant has no account, or it is cancelled or open already.
pub(crate) async fn set_cancelled(tx: &mut Tx, tenant: TenantId, cancelled: bool) -> Result<bool> {
    let sql = "UPDATE billing_accounts SET cancelled_at = $2
               WHERE tenant_id = $1 AND (cancelled_at IS NULL) = $3";
    Ok(tx.execute(sql, &[&tenant, &cancelled.then(|| tx.now()), &cancelled]).await? == 1)
}

pub(crate) async fn set_plan(
    tx: &mut Tx,
    tenant: TenantId,
    tier: &str,
    price: &Option<String>,
) -> Result<()> {
    let sql = "UPDATE billing_accounts SET tier = $2, price = $3 WHERE tenant_id = $1";
    tx.execute(sql, &[&tenant, &tier, price]).await.map(drop)
}

pub(crate) async fn erase(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.execute("UPDATE billing_accounts SET email = NULL WHERE tenant_id = $1", &[&tenant])
        .await
        .map(drop)
}
