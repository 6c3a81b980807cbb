//! Checks whether a user may still be issued tokens, or use them.

use foundation::Result;
use foundation::db::Read;
use identity_records::members::Member;
use identity_records::members::eligibility::active_member;
use tenants::Tenant;

use crate::Sessions;
use crate::grants::Grant;
use crate::tokens::claims::VerifiedClaims;

/// Whether a grant may be exchanged for tokens now.
pub enum Eligibility {
    Eligible(Box<Tenant>, Box<Member>),
    /// The grant gives no tokens, for a reason that may be shown to the client.
    Ineligible(&'static str),
}

impl Sessions {
    /// Checks that the grant's user may still get tokens, and that the way they signed in meets
    /// the tenant's current policy.
    pub async fn check_eligibility(&self, db: &impl Read, grant: &Grant) -> Result<Eligibility> {
        let Some((tenant, member)) = active_member(db, grant.tenant_id, grant.account_id).await?
        else {
            return Ok(Eligibility::Ineligible("the user or tenant is not active"));
        };
        let policy = self.records.policy_for(db, &tenant, &member).await?;
        if grant.auth.unmet_requirement(policy, self.cx.now()).is_some() {
            let reason = "the tenant's policy asks the user to sign in again";
            return Ok(Eligibility::Ineligible(reason));
        }
        Ok(Eligibility::Eligible(Box::new(tenant), Box::new(member)))
    }

    /// Loads the tenant and member that a token was issued for. Returns `None` if either is no
    /// longer active, or if the token is not a user's.
    pub async fn active_user_of(
        &self,
        claims: &VerifiedClaims,
    ) -> Result<Option<(Tenant, Member)>> {
        match (claims.tenant_id, claims.sub.parse()) {
            (Some(tenant), Ok(account)) => active_member(&self.cx.db, tenant, account).await,
            _ => Ok(None),
        }
    }
}
