//! An account's stored second factors, and the lockout after too many wrong codes.

pub mod passkey_store;
pub mod recovery_codes;

use foundation::db::Tx;
use foundation::{Actor, Result, TenantId};

use crate::accounts::account_links::{self, LinkPurpose};
use crate::accounts::{self, Account};
use crate::events::{AccountUnlocked, SecondFactorRemoved};

/// Removes all of the account's second factors and recovery codes, and ends any lockout.
pub async fn remove_all(tx: &mut Tx, actor: &Actor, account: &mut Account) -> Result<()> {
    if account.has_second_factor() {
        tx.record(actor, SecondFactorRemoved { tenant_id: None, user_id: account.id }).await?;
    }
    account.totp_secret = None;
    account.wrong_codes = 0;
    passkey_store::delete(tx, account, None).await?;
    recovery_codes::delete(tx, account.id).await?;
    accounts::store::save(tx, account).await
}

/// Ends a lockout and deletes the account's unlock links. The caller must hold the lock on the
/// account's row.
pub async fn unlock(
    tx: &mut Tx,
    actor: &Actor,
    mut account: Account,
    tenant_id: Option<TenantId>,
) -> Result<()> {
    if account.is_locked() {
        tx.record(actor, AccountUnlocked { tenant_id, user_id: account.id }).await?;
    }
    account.wrong_codes = 0;
    account_links::delete(tx, account.id, LinkPurpose::Unlock).await?;
    accounts::store::save(tx, &account).await
}
