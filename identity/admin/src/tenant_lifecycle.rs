//! Identity's steps in the workflows that create and delete a tenant. Each is safe to retry.

use foundation::db::Tx;
use foundation::{AccountId, Actor, Email, Result, Role, TenantId};
use identity_records::accounts::DirectoryId;
use identity_records::members::Member;
use identity_records::members::requests::Invitee;
use identity_records::{accounts, members};
use tenants::{DirectoryChoice, Tenant};

use crate::connections::ConnectionDraft;
use crate::{Admin, invitations};

impl Admin {
    /// Sets up a new tenant's account directory, its SSO connection if it has one, and its first
    /// admin. No invitation is sent yet.
    ///
    /// `founder` is the account of the person who signed up for the tenant, if someone did.
    pub async fn set_up_tenant(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        choice: DirectoryChoice,
        admin: &Invitee,
        founder: Option<AccountId>,
        connection: Option<&ConnectionDraft>,
    ) -> Result<()> {
        if accounts::store::directory_of(tx, tenant).await?.is_some() {
            return Ok(());
        }
        let directory = match choice {
            DirectoryChoice::Shared => DirectoryId::SHARED,
            DirectoryChoice::Dedicated => {
                let dedicated = DirectoryId::of(tenant);
                accounts::store::insert_directory(tx, dedicated).await?;
                dedicated
            }
        };
        accounts::store::insert_settings(tx, tenant, directory).await?;
        if let Some(draft) = connection {
            self.add_drafted_connection(tx, tenant, draft).await?;
        }

        let (account, _) = accounts::store::ensure(tx, directory, &admin.email).await?;
        let mut member = admin.as_member(tenant, &account, Role::Admin, tx.now());
        // An admin who signed up for the tenant themselves needs no invitation.
        member.accepted = founder == Some(account.id);
        if founder.is_some() {
            accounts::store::release_founder(tx, tenant).await?;
        }
        members::add(tx, &Actor::System, &member).await
    }

    pub async fn admins_of(&self, tx: &Tx, tenant: TenantId) -> Result<Vec<Member>> {
        members::store::admins(tx, tenant).await
    }

    /// Emails an invitation to each member who has neither joined nor been invited.
    pub async fn invite_waiting_members(&self, tx: &mut Tx, tenant: &Tenant) -> Result<()> {
        for member in members::store::never_invited(tx, tenant.id).await? {
            invitations::send(&self.cx, tx, &Actor::System, tenant, &member).await?;
        }
        Ok(())
    }

    /// Invites the admin of an imported tenant, who was not invited during the import. Does nothing
    /// if they have joined or have an open invitation, or if the tenant is not active.
    pub async fn invite_first_admin(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        email: &Email,
    ) -> Result<()> {
        let tenant = tenants::lock(tx, tenant).await?;
        let Some(admin) = members::store::find_by_email(tx, tenant.id, email).await? else {
            return Ok(());
        };
        if tenant.is_active() && invitations::is_needed(tx, &admin).await? {
            invitations::send(&self.cx, tx, &Actor::System, &tenant, &admin).await?;
        }
        Ok(())
    }

    /// Deletes the tenant's members and settings, and the accounts that no other tenant uses.
    /// Returns the number of members deleted.
    pub async fn remove_tenant(&self, tx: &mut Tx, tenant: TenantId) -> Result<usize> {
        // Accounts are locked in sorted order, to avoid a deadlock with the removal of another
        // tenant that has the same members.
        let member_ids = members::store::sorted_account_ids(tx, tenant).await?;
        for account in &member_ids {
            accounts::store::lock(tx, *account).await?;
        }
        members::store::delete_all(tx, tenant).await?;
        for account in &member_ids {
            accounts::store::delete_if_unused(tx, *account).await?;
        }
        accounts::store::delete_settings(tx, tenant).await?;
        Ok(member_ids.len())
    }
}
