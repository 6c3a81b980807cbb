//! Reading and tightening a tenant's sign-in policy.

pub(crate) mod api;

use foundation::db::Read;
use foundation::{Actor, Error, FieldProblem, Invalid, Permission, Result, TenantId};
use identity_records::events::PolicyChanged;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::policy::OwnPolicy;
use identity_records::{members, policy};
use serde::Serialize;
use tenants::{AuthPolicy, Tenant};
use utoipa::ToSchema;

use crate::Admin;

/// The sign-in policy in force. It combines the tier's policy (`tier`) with the tenant's own
/// settings (`own`).
#[derive(Serialize, ToSchema)]
pub struct TenantPolicy {
    #[serde(flatten)]
    pub in_force: AuthPolicy,
    pub registration: bool,
    pub sso_enforced: bool,
    pub tier: AuthPolicy,
    pub own: OwnPolicy,
}

impl Admin {
    pub async fn auth_policy(&self, actor: &Actor, tenant_id: TenantId) -> Result<TenantPolicy> {
        actor.require(Permission::ReadSecurity, tenant_id)?;
        let db = &self.cx.db;
        load_policy(self, db, &tenants::find(db, tenant_id).await?).await
    }

    /// Replaces the tenant's own policy settings, which may only be stricter than its tier's.
    pub async fn set_auth_policy(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        own: OwnPolicy,
    ) -> Result<TenantPolicy> {
        actor.require(Permission::ManageSecurity, tenant_id)?;

        let mut tx = self.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, tenant_id).await?;
        validate(own, self.records.tiers.get(&tenant.tier)?.auth)?;
        if own.sso_enforced && !policy::store::own_policy(&tx, tenant_id).await?.sso_enforced {
            require_ready_to_enforce_sso(self, &tx, &tenant).await?;
        }
        policy::store::save(&mut tx, tenant_id, own).await?;
        tx.record(actor, PolicyChanged { tenant_id, policy: serde_json::to_value(own)? }).await?;
        let policy = load_policy(self, &tx, &tenant).await?;
        tx.commit().await?;
        Ok(policy)
    }
}

async fn load_policy(admin: &Admin, db: &impl Read, tenant: &Tenant) -> Result<TenantPolicy> {
    let tier = admin.records.tiers.get(&tenant.tier)?.auth;
    let own = policy::store::own_policy(db, tenant.id).await?;
    let in_force = tier.tightened_by(own.applied_to(tier));
    Ok(TenantPolicy {
        in_force,
        registration: own.registration,
        sso_enforced: in_force.sso_enforced,
        tier,
        own,
    })
}

/// Checks that enforcing SSO will not lock the tenant out. It needs a connection that is known to
/// work, and an admin who can still sign in with a password if the provider fails.
async fn require_ready_to_enforce_sso(
    admin: &Admin,
    db: &impl Read,
    tenant: &Tenant,
) -> Result<()> {
    let connections = admin.records.usable_connections(db, Some(tenant)).await?;
    if !connections.iter().any(|connection| connection.proven) {
        return Err(Error::invalid("sso_enforced", FieldProblem::SsoNotTested));
    }
    if members::store::admins_with_password(db, tenant.id).await?.is_empty() {
        return Err(Error::invalid("sso_enforced", FieldProblem::NoAdminWithPassword));
    }
    Ok(())
}

/// Rejects each setting that is out of range, or less strict than the tier's.
fn validate(own: OwnPolicy, tier: AuthPolicy) -> Result<()> {
    let requested = own.applied_to(tier);
    let mut invalid = Invalid::default();
    // Combining two policies keeps the stricter value of each setting. So a requested value
    // that is not in the combination is less strict than the tier's.
    let combined = serde_json::to_value(tier.tightened_by(requested))?;
    for (key, value) in serde_json::to_value(requested)?.as_object().into_iter().flatten() {
        if combined[key] != *value {
            let tier_value = combined[key].to_string();
            invalid.add(key, FieldProblem::LooserThanTier { tier_value });
        } else if let Some((_, problem)) = requested.problems().find(|(name, _)| name == key) {
            invalid.add(key, problem);
        }
    }
    invalid.finish(Some(()))
}
