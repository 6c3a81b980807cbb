//! The rules for every change to a tenant's members: the seat limit, and keeping one admin.

use std::fmt;

use foundation::db::Tx;
use foundation::{Error, ErrorCode, Result, Role, TenantId};
use tenants::{Status, Tenant};

use crate::accounts::DirectoryId;
use crate::members::{Member, store};
use crate::{Records, accounts, policy};

impl Records {
    /// Fails if the tenant has more users than its limit. Call this after the change, with the
    /// tenant's row locked.
    pub async fn require_seats(&self, tx: &Tx, tenant: &Tenant) -> Result<()> {
        let Some(limit) = self.tiers.entitlements_of(tenant)?.limits.get("users").copied() else {
            return Ok(());
        };
        if store::seats_taken(tx, tenant.id).await? > limit {
            let detail =
                format!("The tenant's limit of {limit} users is reached. Invitations count too.");
            return Err(Error::with_code(ErrorCode::UserLimit, detail));
        }
        Ok(())
    }
}

/// Locks the tenant's row, and returns the tenant with the directory in which it invites users.
/// Fails unless the tenant is active or suspended.
pub async fn lock_onboarded_tenant(tx: &mut Tx, id: TenantId) -> Result<(Tenant, DirectoryId)> {
    let tenant = tenants::lock(tx, id).await?;
    match (tenant.status, accounts::store::directory_of(tx, id).await?) {
        (Status::Active | Status::Suspended, Some(directory)) => Ok((tenant, directory)),
        (status, _) => {
            let detail = format!("The tenant is {status}, so its users cannot be changed.");
            Err(Error::with_code(ErrorCode::TenantNotActive, detail))
        }
    }
}

/// Why an admin cannot be removed, disabled or demoted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LastAdminReason {
    OnlyAdmin,
    /// SSO is enforced, and nobody else could sign in to repair a broken connection.
    OnlyAdminWithPassword,
}

impl fmt::Display for LastAdminReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OnlyAdmin => "A tenant keeps one admin. Make another user an admin first.",
            Self::OnlyAdminWithPassword => {
                "While single sign-on is enforced, a tenant keeps one admin with a password."
            }
        })
    }
}

impl From<LastAdminReason> for String {
    fn from(reason: LastAdminReason) -> Self {
        reason.to_string()
    }
}

/// Returns why this member must remain an admin, or `None` if the tenant can do without them.
pub async fn last_admin_reason(tx: &Tx, member: &Member) -> Result<Option<LastAdminReason>> {
    if member.role != Role::Admin || member.disabled {
        return Ok(None);
    }
    if !store::has_other_admin(tx, member).await? {
        return Ok(Some(LastAdminReason::OnlyAdmin));
    }

    let with_password = store::admins_with_password(tx, member.tenant_id).await?;
    let is_only_one = matches!(&with_password[..], [only] if only.account_id == member.account_id);
    if is_only_one && policy::store::own_policy(tx, member.tenant_id).await?.sso_enforced {
        return Ok(Some(LastAdminReason::OnlyAdminWithPassword));
    }
    Ok(None)
}
