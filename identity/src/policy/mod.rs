//! Sign-in policy: the tier's, tightened by the tenant.

pub mod api;
mod operations;
mod store;

use foundation::config::Span;
use foundation::db::Read;
use foundation::{Result, Role};
use serde::{Deserialize, Serialize};
use tenants::{AuthPolicy, Mfa, Tenant};
use utoipa::ToSchema;

pub use operations::TenantPolicy;

use crate::Identity;
use crate::accounts::Account;
use crate::members::{self, Member};
use crate::sign_in::{Demand, SignIn};
pub use store::own;

/// What a tenant has chosen for itself. Whatever is absent follows the tier.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OwnPolicy {
    pub mfa: Option<Mfa>,
    pub password_min_length: Option<usize>,
    pub password_classes: Option<usize>,
    #[schema(value_type = Option<String>)]
    pub password_max_age: Option<Span>,
    #[schema(value_type = Option<String>)]
    pub sign_in_lifetime: Option<Span>,
    /// Whether anyone may join through `POST /auth/register`.
    pub registration: bool,
    /// Whether all but its admins must sign in through a connection.
    pub sso_enforced: bool,
}

impl OwnPolicy {
    /// Our values where we have any, be they stricter or not.
    fn over(self, tier: AuthPolicy) -> AuthPolicy {
        AuthPolicy {
            mfa: self.mfa.unwrap_or(tier.mfa),
            password_min_length: self.password_min_length.unwrap_or(tier.password_min_length),
            password_classes: self.password_classes.unwrap_or(tier.password_classes),
            password_max_age: self.password_max_age.or(tier.password_max_age),
            sign_in_lifetime: self.sign_in_lifetime.or(tier.sign_in_lifetime),
            sso: tier.sso,
            sso_enforced: self.sso_enforced,
        }
    }
}

impl Identity {
    pub(crate) async fn policy_of(&self, db: &impl Read, tenant: &Tenant) -> Result<AuthPolicy> {
        let tier = self.tiers.get(&tenant.tier)?.auth;
        Ok(tier.and(own(db, tenant.id).await?.over(tier)))
    }

    /// An admin's password still works where single sign-on is enforced: it is the way back in.
    pub(crate) async fn policy_for(
        &self,
        db: &impl Read,
        tenant: &Tenant,
        member: &Member,
    ) -> Result<AuthPolicy> {
        let policy = self.policy_of(db, tenant).await?;
        Ok(AuthPolicy { sso_enforced: policy.sso_enforced && member.role != Role::Admin, ..policy })
    }

    /// What the sign-in lacks to enter `tenant`. A stranger learns nothing of its policy.
    pub(crate) async fn demand_on(
        &self,
        sign_in: &SignIn,
        tenant: Option<&Tenant>,
    ) -> Result<Option<Demand>> {
        let (db, SignIn { account, proof, .. }) = (&self.cx.db, sign_in);
        let tenant = match (tenant, proof.tenant()) {
            (Some(tenant), _) if !proof.reaches(tenant.id) => return Ok(Some(Demand::SignIn)),
            (None, Some(own)) => Some(tenants::find(db, own).await?),
            (tenant, _) => tenant.cloned(),
        };
        let policy = match tenant {
            _ if account.is_system_admin() => self.admin_policy,
            Some(tenant)
                if let Some(member) = members::store::find(db, tenant.id, account.id).await? =>
            {
                self.policy_for(db, &tenant, &member).await?
            }
            _ => AuthPolicy::default(),
        };
        Ok(sign_in.demand(policy, self.cx.now()))
    }

    /// What satisfies all of the account's tenants at once, and the one that it is `joining`.
    pub(crate) async fn strictest_policy(
        &self,
        account: &Account,
        joining: Option<&Tenant>,
    ) -> Result<AuthPolicy> {
        if account.is_system_admin() {
            return Ok(self.admin_policy);
        }
        let db = &self.cx.db;
        let joined = members::store::tenants_of(db, account.id).await?;
        let mut policy = AuthPolicy { mfa: Mfa::Off, ..AuthPolicy::default() };
        for tenant in tenants::find_many(db, &joined).await?.iter().chain(joining) {
            if self.tiers.get(&tenant.tier).is_ok() {
                policy = policy.and(self.policy_of(db, tenant).await?);
            }
        }
        Ok(policy)
    }
}
