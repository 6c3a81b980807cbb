//! The rules that every change to a tenant's members must keep: its seats and its last admin.

use foundation::db::Tx;
use foundation::{Error, ErrorCode, Result, Role, TenantId};
use tenants::{Status, Tenant};

use crate::accounts::DirectoryId;
use crate::members::{Member, store};
use crate::{Records, accounts, policy};

impl Records {
    /// Fails if the change just made has taken a seat that the tenant does not have.
    pub async fn require_seats(&self, tx: &Tx, tenant: &Tenant) -> Result<()> {
        match self.tiers.entitlements_of(tenant)?.limits.get("users") {
            Some(&limit) if store::seats_taken(tx, tenant.id).await? > limit => {
                let detail = format!(
                    "The tenant's limit of {limit} users is reached. Invitations count too."
                );
                Err(Error::with_code(ErrorCode::UserLimit, detail))
            }
            _ => Ok(()),
        }
    }
}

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

/// Why the tenant cannot do without this admin, if it cannot.
pub async fn last_admin_reason(tx: &Tx, member: &Member) -> Result<Option<&'static str>> {
    if member.role != Role::Admin || member.disabled {
        return Ok(None);
    } else if !store::has_other_admin(tx, member).await? {
        return Ok(Some("A tenant keeps one admin. Make another user an admin first."));
    }
    let local = store::admins_with_password(tx, member.tenant_id).await?;
    let is_the_way_in = matches!(&local[..], [only] if only.account_id == member.account_id)
        && policy::store::own_policy(tx, member.tenant_id).await?.sso_enforced;
    Ok(is_the_way_in
        .then_some("While single sign-on is enforced, a tenant keeps one admin with a password."))
}
