//! Lets an admin restore a user's access, by unlocking the account or removing its second factors.

use foundation::db::Tx;
use foundation::{AccountId, Actor, Error, Permission, Result, TenantId};
use identity_records::accounts::Account;
use identity_records::{accounts, members, second_factors};
use identity_sessions::{grants, session};

use crate::Admin;

/// Locks a member's account, if the actor may reset its credentials. A shared account also gives
/// access to other tenants, so a tenant's admin may not.
async fn lock_account_for_reset(
    tx: &mut Tx,
    actor: &Actor,
    tenant: TenantId,
    id: AccountId,
) -> Result<Account> {
    actor.require(Permission::ResetCredentials, tenant)?;
    let is_member = members::store::find(tx, tenant, id).await?.is_some();
    let account = accounts::store::lock(tx, id).await?.filter(|_| is_member);
    let account = account.ok_or_else(|| Error::not_found("user"))?;
    if account.is_shared() && !actor.can_global(Permission::ManageSharedAccounts) {
        return Err(Error::forbidden(
            "The account is shared with other tenants. Ask a system admin.",
        ));
    }
    Ok(account)
}

impl Admin {
    pub(crate) async fn unlock_user(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        user_id: AccountId,
    ) -> Result<()> {
        let mut tx = self.cx.db.begin().await?;
        let account = lock_account_for_reset(&mut tx, actor, tenant_id, user_id).await?;
        second_factors::unlock(&mut tx, actor, account, Some(tenant_id)).await?;
        tx.commit().await
    }

    /// Removes the user's second factors, and signs the user out everywhere.
    pub(crate) async fn remove_second_factors(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        user_id: AccountId,
    ) -> Result<()> {
        let mut tx = self.cx.db.begin().await?;
        let mut account = lock_account_for_reset(&mut tx, actor, tenant_id, user_id).await?;
        second_factors::remove_all(&mut tx, actor, &mut account).await?;
        session::store::delete_all(&mut tx, user_id, None).await?;
        grants::end_all(&mut tx, user_id).await?;
        tx.commit().await
    }
}
