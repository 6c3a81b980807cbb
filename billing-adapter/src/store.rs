//! The SQL for the `billing_accounts` and `billing_inbox` tables.
//!
//! To avoid deadlocks, a transaction that locks both a tenant and its account locks the tenant
//! first.

use chrono::TimeDelta;
use foundation::db::{Args, Db, Json, Query, Read, Tx};
use foundation::{Error, Result, TenantId};

use crate::BillingAccount;
use crate::account::RemoteState;

const BY_TENANT: &str = "SELECT * FROM billing_accounts WHERE tenant_id = $1";

/// Reads the accounts of these tenants. A tenant that has no account is left out.
pub async fn find_many(db: &impl Read, tenants: &[TenantId]) -> Result<Vec<BillingAccount>> {
    Query::new("SELECT * FROM billing_accounts").filter_in("tenant_id", tenants).all(db).await
}

pub(crate) async fn find(db: &impl Read, tenant: TenantId) -> Result<Option<BillingAccount>> {
    db.optional(BY_TENANT, &[&tenant]).await
}

pub(crate) async fn lock_if_exists(
    tx: &mut Tx,
    tenant: TenantId,
) -> Result<Option<BillingAccount>> {
    tx.lock(BY_TENANT, &[&tenant]).await
}

pub(crate) async fn lock(tx: &mut Tx, tenant: TenantId) -> Result<BillingAccount> {
    lock_if_exists(tx, tenant).await?.ok_or_else(|| Error::not_found("billing account"))
}

pub(crate) async fn tenant_of_customer(db: &impl Read, customer: &str) -> Result<Option<TenantId>> {
    let sql = "SELECT tenant_id FROM billing_accounts WHERE customer_id = $1";
    Ok(db.optional(sql, &[&customer]).await?.map(|(id,)| id))
}

/// Lists the tenants whose routine check is due, the most overdue first.
pub(crate) async fn due_for_check(db: &Db, limit: i64) -> Result<Vec<TenantId>> {
    let sql = "SELECT tenant_id FROM billing_accounts WHERE next_check_at <= $1
               ORDER BY next_check_at LIMIT $2";
    let rows: Vec<(TenantId,)> = db.all(sql, &[&db.clock().now(), &limit]).await?;
    Ok(rows.into_iter().map(|(tenant,)| tenant).collect())
}

/// Lists the tenants whose accounts have the manual provider and are not cancelled.
pub(crate) async fn manual_accounts(db: &Db, limit: i64) -> Result<Vec<TenantId>> {
    let sql = "SELECT tenant_id FROM billing_accounts
               WHERE provider = 'manual' AND cancelled_at IS NULL LIMIT $1";
    let rows: Vec<(TenantId,)> = db.all(sql, &[&limit]).await?;
    Ok(rows.into_iter().map(|(tenant,)| tenant).collect())
}

/// Inserts or updates the account. An update leaves `remote` alone, so that an operation cannot
/// overwrite what the sync job has observed. That column is written by [`save_remote`].
pub(crate) async fn save(tx: &mut Tx, account: &BillingAccount) -> Result<()> {
    let sql = "INSERT INTO billing_accounts (
                   tenant_id, created_at, remote, provider, status, error, revision, tier, price,
                   email, trial_ends_at, cancelled_at, plan_pending, dunning, suspend_at,
                   next_check_at, usage_queued)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)
               ON CONFLICT (tenant_id) DO UPDATE
               SET provider = $4, status = $5, error = $6, revision = $7, tier = $8, price = $9,
                   email = $10, trial_ends_at = $11, cancelled_at = $12, plan_pending = $13,
                   dunning = $14, suspend_at = $15, next_check_at = $16, usage_queued = $17";
    let args: Args<'_> = &[
        &account.tenant_id,
        &account.created_at,
        &account.remote,
        &account.provider,
        &account.status,
        &account.error,
        &account.revision,
        &account.tier,
        &account.price,
        &account.email,
        &account.trial_ends_at,
        &account.cancelled_at,
        &account.plan_pending,
        &account.dunning,
        &account.suspend_at,
        &account.next_check_at,
        &account.usage_queued,
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

pub(crate) async fn save_remote(tx: &mut Tx, tenant: TenantId, remote: &RemoteState) -> Result<()> {
    let sql = "UPDATE billing_accounts SET remote = $2, customer_id = $3 WHERE tenant_id = $1";
    tx.execute(sql, &[&tenant, &Json(remote), &remote.customer]).await?;
    Ok(())
}

pub(crate) async fn failed(db: &impl Read, limit: i64) -> Result<Vec<BillingAccount>> {
    let sql = "SELECT * FROM billing_accounts WHERE status = 'failed' ORDER BY created_at LIMIT $1";
    db.all(sql, &[&limit]).await
}

/// Stores the id of one of Stripe's events. Returns false if the event has been received before.
pub(crate) async fn insert_event_id(tx: &mut Tx, id: &str, lifetime: TimeDelta) -> Result<bool> {
    let sql = "INSERT INTO billing_inbox (id, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, &[&id, &(tx.now() + lifetime)]).await? == 1)
}
