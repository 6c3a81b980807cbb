//! The SQL of tenants' own sign-in policies.

use foundation::db::{Json, Read, Tx};
use foundation::{Result, TenantId};

use crate::policy::OwnPolicy;

pub async fn own_policy(db: &impl Read, tenant: TenantId) -> Result<OwnPolicy> {
    let sql = "SELECT policy FROM identity_settings WHERE tenant_id = $1";
    let found = db.optional::<(Option<Json<OwnPolicy>>,)>(sql, &[&tenant]).await?;
    Ok(found.and_then(|(policy,)| policy).map(|policy| policy.0).unwrap_or_default())
}

pub async fn save(tx: &mut Tx, tenant: TenantId, policy: OwnPolicy) -> Result<()> {
    let sql = "UPDATE identity_settings SET policy = $2 WHERE tenant_id = $1";
    tx.execute(sql, &[&tenant, &Json(policy)]).await.map(drop)
}
