//! The stored second factors of an account, and the lock that too many wrong codes cause.

pub mod passkey_store;
pub mod recovery_codes;

use foundation::db::Tx;
use foundation::{Actor, Result, TenantId};

use crate::accounts;
use crate::accounts::account_links::LinkPurpose;
use crate::accounts::{Account, account_links};
use crate::events::{AccountUnlocked, SecondFactorRemoved};

/// Removes every second factor, and the lock.
pub async fn remove_all(tx: &mut Tx, actor: &Actor, account: &mut Account) -> Result<()> {
    if account.has_second_factor() {
        tx.record(actor, SecondFactorRemoved { tenant_id: None, user_id: account.id }).await?;
    }
    (account.totp_secret, account.wrong_codes) = (None, 0);
    passkey_store::delete(tx, account, None).await?;
    recovery_codes::delete(tx, account.id).await?;
    accounts::store::save(tx, account).await
}

/// The caller has locked the account's row.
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
