//! Identity's part in a tenant's workflows. Each function is safe to repeat.

use foundation::db::Tx;
use foundation::{Actor, Result, Role, TenantId};
use identity_records::accounts::DirectoryId;
use identity_records::members::requests::Invitee;
use identity_records::members::{Member, MemberStatus};
use identity_records::{accounts, members};
use tenants::{DirectoryChoice, Tenant};

use crate::connections::ConnectionDraft;
use crate::{Admin, invitations};

impl Admin {
    /// Gives the tenant its directory, any connection, and its first admin, who is not told yet.
    pub async fn set_up_tenant(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        choice: DirectoryChoice,
        admin: &Invitee,
        founder: Option<foundation::AccountId>,
        connection: Option<&ConnectionDraft>,
    ) -> Result<()> {
        if accounts::store::directory_of(tx, tenant).await?.is_some() {
            return Ok(());
        }
        let directory = match choice {
            DirectoryChoice::Shared => DirectoryId::SHARED,
            DirectoryChoice::Dedicated => {
                let own = DirectoryId::of(tenant);
                accounts::store::insert_directory(tx, own).await?;
                own
            }
        };
        accounts::store::insert_settings(tx, tenant, directory).await?;
        if let Some(draft) = connection {
            self.add_drafted_connection(tx, tenant, draft).await?;
        }
        let (account, _) = accounts::store::ensure(tx, directory, &admin.email).await?;
        let mut member = admin.as_member(tenant, &account, Role::Admin, tx.now());
        // Whoever has signed up needs no invitation.
        member.accepted = founder == Some(account.id);
        if founder.is_some() {
            accounts::store::release_founder(tx, tenant).await?;
        }
        members::add(tx, &Actor::System, &member).await
    }

    pub async fn admins_of(&self, tx: &Tx, tenant: TenantId) -> Result<Vec<Member>> {
        members::store::admins(tx, tenant).await
    }

    /// Mails an invitation to each member who has neither joined nor been invited.
    pub async fn invite_waiting_members(&self, tx: &mut Tx, tenant: &Tenant) -> Result<()> {
        for member in members::store::never_invited(tx, tenant.id).await? {
            invitations::send(&self.cx, tx, &Actor::System, tenant, &member).await?;
        }
        Ok(())
    }

    /// For an imported tenant, whose admin was not invited at the time.
    pub async fn invite_first_admin(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        email: &foundation::Email,
    ) -> Result<()> {
        let tenant = tenants::lock(tx, tenant).await?;
        match members::store::find_by_email(tx, tenant.id, email).await? {
            Some(admin)
                if tenant.is_active()
                    && admin.status() == MemberStatus::Invited
                    && !invitations::store::is_open_in(tx, admin.account_id, tenant.id).await? =>
            {
                invitations::send(&self.cx, tx, &Actor::System, &tenant, &admin).await
            }
            _ => Ok(()),
        }
    }

    /// Removes the tenant's members and settings, and the accounts that belong nowhere else.
    /// Gives the number of members.
    pub async fn remove_tenant(&self, tx: &mut Tx, tenant: TenantId) -> Result<usize> {
        // One order of locks, in case another tenant with the same people is being removed.
        let removed = members::store::sorted_account_ids(tx, tenant).await?;
        for account in &removed {
            accounts::store::lock(tx, *account).await?;
        }
        members::store::delete_all(tx, tenant).await?;
        for account in &removed {
            accounts::store::delete_if_unused(tx, *account).await?;
        }
        accounts::store::delete_settings(tx, tenant).await?;
        Ok(removed.len())
    }
}
