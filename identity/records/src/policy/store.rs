//! The SQL of tenants' own sign-in policies.

use foundation::db::{Json, Read, Tx};
use foundation::{Result, TenantId};

use crate::policy::OwnPolicy;

/// Returns the tenant's own settings, or the defaults if it has chosen none.
pub async fn own_policy(db: &impl Read, tenant: TenantId) -> Result<OwnPolicy> {
    let sql = "SELECT policy FROM identity_settings WHERE tenant_id = $1";
    match db.optional::<(Option<Json<OwnPolicy>>,)>(sql, &[&tenant]).await? {
        Some((Some(policy),)) => Ok(policy.0),
        _ => Ok(OwnPolicy::default()),
    }
}

pub async fn save(tx: &mut Tx, tenant: TenantId, policy: OwnPolicy) -> Result<()> {
    let sql = "UPDATE identity_settings SET policy = $2 WHERE tenant_id = $1";
    tx.execute(sql, &[&tenant, &Json(policy)]).await.map(drop)
}
