//! Sign-in policy: the tier's, tightened by the tenant.

pub mod config;
pub mod store;

use foundation::config::Span;
use foundation::db::Read;
use foundation::{Result, Role};
use serde::{Deserialize, Serialize};
use tenants::{AuthPolicy, Mfa, Tenant};
use utoipa::ToSchema;

use crate::accounts::Account;
use crate::members::Member;
use crate::policy::store::own_policy;
use crate::{Records, members};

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
    pub fn applied_to(self, tier: AuthPolicy) -> AuthPolicy {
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

impl Records {
    pub async fn policy_of(&self, db: &impl Read, tenant: &Tenant) -> Result<AuthPolicy> {
        let tier = self.tiers.get(&tenant.tier)?.auth;
        Ok(tier.and(own_policy(db, tenant.id).await?.applied_to(tier)))
    }

    /// An admin's password still works where single sign-on is enforced: it is the way back in.
    pub async fn policy_for(
        &self,
        db: &impl Read,
        tenant: &Tenant,
        member: &Member,
    ) -> Result<AuthPolicy> {
        let policy = self.policy_of(db, tenant).await?;
        Ok(AuthPolicy { sso_enforced: policy.sso_enforced && member.role != Role::Admin, ..policy })
    }

    /// What satisfies all of the account's tenants at once, and the one that it is `joining`.
    pub async fn strictest_policy(
        &self,
        account: &Account,
        joining: Option<&Tenant>,
    ) -> Result<AuthPolicy> {
        if account.is_system_admin() {
            return Ok(self.system_admin_policy);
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
