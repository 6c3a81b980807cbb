//! The operations on system admins, the people who run the installation.

pub(crate) mod api;
mod store;

use foundation::db::Tx;
use foundation::i18n::{Locale, Message};
use foundation::idempotency::Idempotency;
use foundation::mail::Mail;
use foundation::paging::{Page, Paging};
use foundation::{
    AccountId, Actor, Context, DateTime, Email, Error, ErrorCode, Invalid, Permission, Result, text,
};
use identity_records::accounts::system_role::SystemRole;
use identity_records::accounts::{Account, DirectoryId};
use identity_records::events::{SystemAdminChanged, SystemAdminInvited, SystemAdminRemoved};
use identity_records::members::MemberStatus;
use identity_records::{accounts, second_factors};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Admin, invitations};

#[derive(Serialize, ToSchema)]
pub struct SystemAdmin {
    pub id: AccountId,
    /// The name that the console shows. Admins sign in with their email, not with this name.
    pub username: String,
    pub role: SystemRole,
    pub status: MemberStatus,
    pub has_second_factor: bool,
    pub locked: bool,
    pub email: String,
    pub created_at: DateTime,
}

impl From<Account> for SystemAdmin {
    fn from(account: Account) -> Self {
        let joined = account.email_verified;
        let local_part = account.label.split('@').next().unwrap_or_default();
        Self {
            id: account.id,
            username: account.username.as_deref().unwrap_or(local_part).to_owned(),
            role: if account.read_only { SystemRole::Support } else { SystemRole::Admin },
            status: if joined { MemberStatus::Active } else { MemberStatus::Invited },
            has_second_factor: account.has_second_factor(),
            locked: account.is_locked(),
            email: account.label,
            created_at: account.created_at,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSystemAdmin {
    pub email: String,
    /// By default, the part of the email before the `@`.
    pub username: Option<String>,
    /// By default `admin`. Someone who is invited again keeps their role unless this is given.
    pub role: Option<SystemRole>,
}

/// What to change. A field that is absent stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SystemAdminChanges {
    pub username: Option<String>,
    pub role: Option<SystemRole>,
}

/// Creates a link with which the admin sets a password. Using it removes their second factors.
pub(crate) async fn issue_invitation(
    cx: &Context,
    tx: &mut Tx,
    actor: &Actor,
    admin: &Account,
) -> Result<String> {
    let user_id = admin.id;
    let email = admin.label.clone();
    tx.record(actor, SystemAdminInvited { tenant_id: None, user_id, email }).await?;
    invitations::issue(cx, tx, user_id, None).await
}

/// Fails if the admin has already joined. A new invitation would give their account to anyone who
/// can read their email.
pub(crate) fn require_not_joined(admin: &Account) -> Result<()> {
    if admin.email_verified {
        let detail = format!("{} is a system admin.", admin.label);
        return Err(Error::with_code(ErrorCode::AdminExists, detail));
    }
    Ok(())
}

async fn lock(tx: &mut Tx, id: AccountId) -> Result<Account> {
    let found = accounts::store::lock(tx, id).await?.filter(Account::is_system_admin);
    found.ok_or_else(|| Error::not_found("system admin"))
}

/// Fails if `leaving` is the last admin who has both a password and write access. The caller must
/// hold the `system admins` advisory lock, so that two admins cannot remove each other at once.
async fn require_another_admin(tx: &Tx, leaving: &Account) -> Result<()> {
    let is_admin_with_password = leaving.password_hash.is_some() && !leaving.read_only;
    if is_admin_with_password && !store::has_other_admin_with_password(tx, leaving.id).await? {
        let detail = "Another system admin with the role admin must have a password first.";
        return Err(Error::with_code(ErrorCode::LastAdmin, detail));
    }
    Ok(())
}

async fn apply_changes(
    tx: &mut Tx,
    admin: &mut Account,
    changes: SystemAdminChanges,
) -> Result<()> {
    let mut invalid = Invalid::default();
    let username =
        invalid.optional("username", changes.username.as_deref().map(text::validate_name));
    invalid.finish(Some(()))?;
    admin.username = username.or(admin.username.take());
    if let Some(role) = changes.role {
        admin.read_only = role == SystemRole::Support;
    }
    store::save(tx, admin).await
}

impl Admin {
    /// Lists the system admins, oldest first.
    pub async fn system_admins(&self, actor: &Actor, paging: &Paging) -> Result<Page<SystemAdmin>> {
        actor.require_global(Permission::ReadSystemAdmins)?;
        Ok(store::list(&self.cx.db, paging).await?.map(SystemAdmin::from))
    }

    pub async fn invite_system_admin(
        &self,
        actor: &Actor,
        NewSystemAdmin { email, username, role }: NewSystemAdmin,
        idempotency: &Idempotency,
    ) -> Result<SystemAdmin> {
        actor.require_global(Permission::ManageSystemAdmins)?;
        let email: Email = email.parse().map_err(|problem| Error::invalid("email", problem))?;
        let cx = &self.cx;
        let locale = Locale::English;

        let mut tx = cx.db.begin().await?;
        let (mut admin, _) = accounts::store::ensure(&mut tx, DirectoryId::SYSTEM, &email).await?;
        if let Some(earlier) = idempotency.claim(cx, &mut tx, actor, admin.id.0).await? {
            return Ok(lock(&mut tx, AccountId(earlier)).await?.into());
        }
        require_not_joined(&admin)?;
        apply_changes(&mut tx, &mut admin, SystemAdminChanges { username, role }).await?;

        let mail = Mail {
            to: email,
            locale,
            subject: locale.t(Message::InvitationAdminTitle),
            lead: locale.t(Message::MailAdminLead),
            action: locale.t(Message::InvitationSubmit),
            link: issue_invitation(cx, &mut tx, actor, &admin).await?,
            details: vec![locale.t(Message::mail_invitation_expiry(invitations::LIFETIME_DAYS))],
        };
        mail.queue(cx, &mut tx, None).await?;
        tx.commit().await?;
        Ok(admin.into())
    }

    pub async fn change_system_admin(
        &self,
        actor: &Actor,
        id: AccountId,
        changes: SystemAdminChanges,
    ) -> Result<SystemAdmin> {
        actor.require_global(Permission::ManageSystemAdmins)?;

        let mut tx = self.cx.db.begin().await?;
        tx.advisory_lock("system admins").await?;
        let mut account = lock(&mut tx, id).await?;
        if changes.role == Some(SystemRole::Support) {
            require_another_admin(&tx, &account).await?;
        }
        apply_changes(&mut tx, &mut account, changes).await?;
        let admin = SystemAdmin::from(account);
        let email = admin.email.clone();
        let role = admin.role;
        tx.record(actor, SystemAdminChanged { tenant_id: None, user_id: id, email, role }).await?;
        tx.commit().await?;
        Ok(admin)
    }

    pub async fn remove_system_admin(&self, actor: &Actor, id: AccountId) -> Result<()> {
        actor.require_global(Permission::ManageSystemAdmins)?;

        let mut tx = self.cx.db.begin().await?;
        tx.advisory_lock("system admins").await?;
        let admin = lock(&mut tx, id).await?;
        require_another_admin(&tx, &admin).await?;
        accounts::store::delete(&mut tx, id).await?;
        let removed = SystemAdminRemoved { tenant_id: None, user_id: id, email: admin.label };
        tx.record(actor, removed).await?;
        tx.commit().await
    }

    pub async fn unlock_system_admin(&self, actor: &Actor, id: AccountId) -> Result<()> {
        actor.require_global(Permission::ManageSystemAdmins)?;

        let mut tx = self.cx.db.begin().await?;
        let admin = lock(&mut tx, id).await?;
        second_factors::unlock(&mut tx, actor, admin, None).await?;
        tx.commit().await
    }
}
