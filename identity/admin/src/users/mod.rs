//! The operations on a tenant's users.
//!
//! Each change here locks the tenant first. Concurrent changes therefore cannot together exceed the
//! limit on users, or remove the last admin.

mod account_access;
pub(crate) mod account_api;
pub(crate) mod api;
pub mod import;

use foundation::db::{Json, Read, Tx};
use foundation::i18n::Locale;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{
    AccountId, Actor, Error, ErrorCode, FieldProblem, Invalid, Permission, Result, Role, TenantId,
    text,
};
use identity_records::accounts::DirectoryId;
use identity_records::events::{UserRemoved, UserUpdated};
use identity_records::members::requests::{NewUser, Person, UserChanges, UserFilter, check_groups};
use identity_records::members::rules::{last_admin_reason, lock_onboarded_tenant};
use identity_records::members::{Member, MemberStatus};
use identity_records::passwords::rules::PasswordRules;
use identity_records::{accounts, groups, members};
use identity_sessions::{grants, session};
use tenants::Tenant;

use crate::{Admin, invitations};

impl Admin {
    /// Lists a tenant's users, oldest first.
    pub async fn users(
        &self,
        actor: &Actor,
        tenant: TenantId,
        filter: &UserFilter,
        paging: &Paging,
    ) -> Result<Page<Member>> {
        actor.require(Permission::ReadUsers, tenant)?;
        tenants::find(&self.cx.db, tenant).await?;
        members::store::list(&self.cx.db, tenant, filter, paging).await
    }

    /// How many users count towards the tenant's limit.
    pub async fn seats_taken(&self, actor: &Actor, tenant: TenantId) -> Result<u64> {
        actor.require(Permission::ReadUsers, tenant)?;
        members::store::seats_taken(&self.cx.db, tenant).await
    }

    pub async fn user(&self, actor: &Actor, tenant: TenantId, id: AccountId) -> Result<Member> {
        actor.require(Permission::ReadUsers, tenant)?;
        get_member(&self.cx.db, tenant, id).await
    }

    /// Adds a user, and emails an invitation unless the request has a temporary password.
    pub async fn create_user(
        &self,
        actor: &Actor,
        tenant: TenantId,
        new: NewUser,
        idempotency: &Idempotency,
    ) -> Result<Member> {
        actor.require(Permission::ManageUsers, tenant)?;
        let mut invalid = Invalid::default();
        let person = Person {
            email: new.email,
            name: new.name,
            locale: new.locale,
            attributes: new.attributes,
        };
        let invitee = self.records.check_person(person, &mut invalid, "");
        let groups = invalid.optional("groups", new.groups.map(check_groups)).unwrap_or_default();
        let password = new.temporary_password.as_deref();
        if let Some(password) = password {
            let strength = PasswordRules::default().check(password, Locale::English);
            invalid.check("temporary_password", strength.map_err(FieldProblem::other));
        }
        let invitee = invalid.finish(invitee)?;
        let password_hash = match password {
            Some(password) => Some(self.records.passwords.hash(password).await?),
            None => None,
        };

        let mut tx = self.cx.db.begin().await?;
        let (tenant, directory) = lock_onboarded_tenant(&mut tx, tenant).await?;
        let (mut account, is_new) =
            accounts::store::ensure(&mut tx, directory, &invitee.email).await?;
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, account.id.0).await? {
            return get_member(&tx, tenant.id, AccountId(earlier)).await;
        }
        let member = Member {
            groups: Json(groups),
            accepted: password_hash.is_some(),
            ..invitee.as_member(tenant.id, &account, new.role.unwrap_or_default(), tx.now())
        };
        members::add(&mut tx, actor, &member).await?;
        self.records.require_seats(&tx, &tenant).await?;

        // Whoever sets a password can sign in to every tenant of the account. So in the shared
        // directory, only a system admin may set one, and only on a new account.
        let may_set_password = directory != DirectoryId::SHARED
            || (is_new && actor.can_global(Permission::ManageSharedAccounts));
        if password_hash.is_none() {
            invitations::send(&self.cx, &mut tx, actor, &tenant, &member).await?;
        } else if may_set_password {
            account.password_hash = password_hash;
            account.password_temporary = true;
            accounts::store::save(&mut tx, &account).await?;
        } else {
            let problem = "cannot be set on an account that other tenants may share; \
                           leave it out to send an invitation";
            return Err(Error::invalid("temporary_password", FieldProblem::other(problem)));
        }
        tx.commit().await?;
        Ok(member)
    }

    pub async fn update_user(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        user_id: AccountId,
        changes: UserChanges,
    ) -> Result<Member> {
        actor.require(Permission::ManageUsers, tenant_id)?;
        let mut invalid = Invalid::default();
        let name =
            invalid.optional("name", text::non_blank(&changes.name).map(text::validate_name));
        let groups = invalid.optional("groups", changes.groups.map(check_groups));
        self.records.claims.check_attributes(changes.attributes.as_ref(), &mut invalid, "");
        invalid.finish(Some(()))?;

        let mut tx = self.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let before = get_member(&tx, tenant_id, user_id).await?;
        let member = Member {
            name: if changes.name.is_some() { name } else { before.name.clone() },
            role: changes.role.unwrap_or(before.role),
            groups: groups.map_or_else(|| before.groups.clone(), Json),
            attributes: changes.attributes.map_or_else(|| before.attributes.clone(), Json),
            locale: changes.locale.unwrap_or(before.locale),
            disabled: changes.disabled.unwrap_or(before.disabled),
            ..before.clone()
        };
        self.save_member(&mut tx, actor, &tenant, &before, &member).await?;
        tx.commit().await?;
        Ok(member)
    }

    /// Saves a changed member, and applies the consequences: a disabled member is signed out, new
    /// groups are created, and a member who is enabled again needs a free seat.
    ///
    /// The caller must have checked the actor's permission, and must hold the tenant's lock.
    pub async fn save_member(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        tenant: &Tenant,
        before: &Member,
        member: &Member,
    ) -> Result<()> {
        let tenant_id = tenant.id;
        let user_id = member.account_id;
        if member.disabled || member.role != Role::Admin {
            require_another_admin(tx, before).await?;
        }
        if member.disabled {
            // A shared account stays signed in for its other tenants.
            let account = accounts::store::lock(tx, user_id).await?;
            if account.is_some_and(|account| !account.is_shared()) {
                session::store::delete_all(tx, user_id, None).await?;
            }
            grants::end_for_member(tx, tenant_id, user_id).await?;
        }

        members::store::save(tx, member).await?;
        let joined_groups: Vec<_> =
            member.groups.iter().filter(|name| !before.groups.contains(name)).cloned().collect();
        groups::ensure(tx, actor, tenant_id, &joined_groups).await?;
        if before.disabled && !member.disabled {
            self.records.require_seats(tx, tenant).await?;
        }
        tx.record(actor, UserUpdated::of(member)).await
    }

    pub async fn remove_user(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        id: AccountId,
    ) -> Result<()> {
        actor.require(Permission::ManageUsers, tenant_id)?;

        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let member = get_member(&tx, tenant_id, id).await?;
        require_another_admin(&tx, &member).await?;
        remove_member(&mut tx, actor, &member).await?;
        tx.commit().await
    }

    /// Emails a new invitation. The earlier link stops working.
    pub async fn resend_invitation(
        &self,
        actor: &Actor,
        tenant: TenantId,
        id: AccountId,
    ) -> Result<Member> {
        actor.require(Permission::ManageUsers, tenant)?;

        let mut tx = self.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, tenant).await?;
        let member = get_member(&tx, tenant.id, id).await?;
        if member.status() != MemberStatus::Invited {
            let detail = format!("The user is {}, so there is nothing to accept.", member.status());
            return Err(Error::with_code(ErrorCode::NotInvited, detail));
        }
        invitations::send(&self.cx, &mut tx, actor, &tenant, &member).await?;
        tx.commit().await?;
        Ok(member)
    }
}

async fn get_member(db: &impl Read, tenant: TenantId, id: AccountId) -> Result<Member> {
    members::store::find(db, tenant, id).await?.ok_or_else(|| Error::not_found("user"))
}

/// Fails if the tenant would be left without an admin once `leaving` is no longer one.
async fn require_another_admin(tx: &Tx, leaving: &Member) -> Result<()> {
    match last_admin_reason(tx, leaving).await? {
        Some(reason) => Err(Error::with_code(ErrorCode::LastAdmin, reason)),
        None => Ok(()),
    }
}

/// Removes a member and ends their grants in the tenant. Their account is deleted too, unless it is
/// still used elsewhere.
pub async fn remove_member(tx: &mut Tx, actor: &Actor, member: &Member) -> Result<()> {
    let tenant_id = member.tenant_id;
    let user_id = member.account_id;
    let email = member.email.clone();
    // To avoid deadlocks, all code locks an account before its memberships and grants.
    accounts::store::lock(tx, user_id).await?;
    grants::end_for_member(tx, tenant_id, user_id).await?;
    members::store::delete(tx, tenant_id, user_id).await?;
    accounts::store::delete_if_unused(tx, user_id).await?;
    tx.record(actor, UserRemoved { tenant_id, user_id, email }).await
}
