//! Reading and tightening a tenant's sign-in policy.

pub mod api;

use foundation::db::Read;
use foundation::{Actor, Invalid, Permission, Result, TenantId};
use identity_records::events::PolicyChanged;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::policy::OwnPolicy;
use identity_records::{members, policy};
use serde::Serialize;
use tenants::{AuthPolicy, Tenant};
use utoipa::ToSchema;

use crate::Admin;

/// The policy in force, and the two that it comes from.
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
        read(self, db, &tenants::find(db, tenant_id).await?).await
    }

    pub async fn set_auth_policy(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        own: OwnPolicy,
    ) -> Result<TenantPolicy> {
        actor.require(Permission::ManageSecurity, tenant_id)?;
        let mut tx = self.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, tenant_id).await?;
        check(own, self.records.tiers.get(&tenant.tier)?.auth)?;
        if own.sso_enforced && !policy::store::own_policy(&tx, tenant_id).await?.sso_enforced {
            may_enforce(self, &tx, &tenant).await?;
        }
        policy::store::save(&mut tx, tenant_id, own).await?;
        tx.record(actor, PolicyChanged { tenant_id, policy: serde_json::to_value(own)? }).await?;
        let policy = read(self, &tx, &tenant).await?;
        tx.commit().await.map(|()| policy)
    }
}

async fn read(admin: &Admin, db: &impl Read, tenant: &Tenant) -> Result<TenantPolicy> {
    let (tier, own) = (
        admin.records.tiers.get(&tenant.tier)?.auth,
        policy::store::own_policy(db, tenant.id).await?,
    );
    let (in_force, registration) = (tier.and(own.applied_to(tier)), own.registration);
    Ok(TenantPolicy { in_force, registration, sso_enforced: in_force.sso_enforced, tier, own })
}

async fn may_enforce(admin: &Admin, db: &impl Read, tenant: &Tenant) -> Result<()> {
    let why = if !admin
        .records
        .usable_connections(db, Some(tenant))
        .await?
        .iter()
        .any(|one| one.proven)
    {
        "needs a connection through which a sign-in or a test has succeeded"
    } else if members::store::admins_with_password(db, tenant.id).await?.is_empty() {
        "needs an admin with a password, as the way back in; \
         invite one, at an address that is no user's yet"
    } else {
        return Ok(());
    };
    Err(foundation::Error::invalid("sso_enforced", why))
}

fn check(own: OwnPolicy, tier: AuthPolicy) -> Result<()> {
    let (wanted, mut invalid) = (own.applied_to(tier), Invalid::default());
    let allowed = serde_json::to_value(tier.and(wanted))?;
    for (key, value) in serde_json::to_value(wanted)?.as_object().into_iter().flatten() {
        if allowed[key] != *value {
            invalid.add(key, format!("must not be looser than the tier's {}", allowed[key]));
        } else if let Some((_, why)) = wanted.problems().find(|(name, _)| name == key) {
            invalid.add(key, why);
        }
    }
    invalid.finish(Some(()))
}
