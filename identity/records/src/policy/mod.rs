//! Sign-in policies. A tenant's policy is that of its tier, which the tenant can make stricter.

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
use crate::{Records, members};

/// The settings that a tenant has chosen. A setting that is absent follows the tenant's tier.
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
    /// Whether users must sign in through a connection. Admins can still use their password.
    pub sso_enforced: bool,
}

impl OwnPolicy {
    /// Overrides the tier's settings with the tenant's, even where that makes the policy looser.
    /// For the policy that is enforced, use [`Records::policy_of`].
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
    /// Returns the tenant's effective policy: for each setting, the stricter of the tier's and the
    /// tenant's.
    pub async fn policy_of(&self, db: &impl Read, tenant: &Tenant) -> Result<AuthPolicy> {
        let tier_policy = self.tiers.get(&tenant.tier)?.auth;
        let chosen = store::own_policy(db, tenant.id).await?.applied_to(tier_policy);
        Ok(tier_policy.tightened_by(chosen))
    }

    /// Returns the policy for one member. Enforced SSO does not apply to admins, so that they can
    /// still sign in with a password when the provider is broken.
    pub async fn policy_for(
        &self,
        db: &impl Read,
        tenant: &Tenant,
        member: &Member,
    ) -> Result<AuthPolicy> {
        let policy = self.policy_of(db, tenant).await?;
        Ok(AuthPolicy { sso_enforced: policy.sso_enforced && member.role != Role::Admin, ..policy })
    }

    /// Returns a policy that satisfies all of the account's tenants, and also the tenant that it is
    /// `joining`. Tenants whose tier is no longer in the config are skipped.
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
                policy = policy.tightened_by(self.policy_of(db, tenant).await?);
            }
        }
        Ok(policy)
    }
}
