//! Who may have tokens.

use foundation::db::Read;
use foundation::http::note_tenant;
use foundation::{AccountId, Result, TenantId};
use tenants::Tenant;

use super::Verified;
use crate::members::{self, Member};
use crate::oauth::Grant;
use crate::{Identity, domains};

impl Identity {
    /// The grant's user, if they may have tokens and their sign-in meets today's policy.
    pub(crate) async fn holder_of(
        &self,
        db: &impl Read,
        grant: &Grant,
    ) -> Result<Result<(Tenant, Member), &'static str>> {
        let Some((tenant, member)) = Self::entitled(db, grant.tenant_id, grant.account_id).await?
        else {
            return Ok(Err("the user or tenant is not active"));
        };
        Ok(
            match grant.proof.short_of(self.policy_for(db, &tenant, &member).await?, self.cx.now())
            {
                Some(_) => Err("the tenant's policy asks the user to sign in again"),
                None => Ok((tenant, member)),
            },
        )
    }

    /// The user that a token is about, as they are now, if they may still have tokens.
    pub(crate) async fn user_of(&self, claims: &Verified) -> Result<Option<(Tenant, Member)>> {
        match (claims.tenant_id, claims.sub.parse()) {
            (Some(tenant), Ok(account)) => Self::entitled(&self.cx.db, tenant, account).await,
            _ => Ok(None),
        }
    }

    /// The one rule for who gets tokens: an active member of an active tenant.
    pub(crate) async fn entitled(
        db: &impl Read,
        tenant: TenantId,
        account: AccountId,
    ) -> Result<Option<(Tenant, Member)>> {
        let member = members::store::find(db, tenant, account).await?.filter(Member::is_active);
        let Some(mut member) = member else { return Ok(None) };
        if let Some(email) =
            member.email.as_ref().filter(|_| !member.email_verified && !member.email_disputed)
        {
            member.email_verified = domains::owner_of_address(db, email).await? == Some(tenant);
        }
        let tenant = tenants::find(db, tenant).await?;
        note_tenant(tenant.id);
        Ok(tenant.is_active().then_some((tenant, member)))
    }
}
