//! A tenant's groups. Naming one in a user's `groups` makes it too.

pub mod store;

use std::collections::HashMap;

use foundation::db::Tx;
use foundation::{Actor, DateTime, Result, TenantId};
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::events::GroupCreated;
use crate::quota;

const MAX_PER_TENANT: i64 = 10_000;

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Group {
    pub id: Uuid,
    pub name: String,
    /// What the tenant's provider calls it in SCIM.
    pub external_id: Option<String>,
    pub created_at: DateTime,
    #[serde(skip)]
    pub updated_at: Option<DateTime>,
}

/// Makes the groups that are missing. The caller holds the tenant's lock.
pub async fn ensure(
    tx: &mut Tx,
    actor: &Actor,
    tenant_id: TenantId,
    names: &[String],
) -> Result<()> {
    for name in names {
        if store::insert(tx, tenant_id, name).await? {
            quota::require_within_limit(tx, "user_groups", tenant_id, MAX_PER_TENANT).await?;
            tx.record(actor, GroupCreated { tenant_id, name: name.clone() }).await?;
        }
    }
    Ok(())
}

/// The tenant's group names by their lower case, since providers match groups in any case.
pub struct GroupNames(HashMap<String, String>);

impl GroupNames {
    pub async fn of(tx: &Tx, tenant: TenantId) -> Result<Self> {
        let names = store::names(tx, tenant).await?.into_iter();
        Ok(Self(names.map(|name| (name.to_lowercase(), name)).collect()))
    }

    /// Each name as it was first spelt.
    pub fn canonicalize(&mut self, names: &[String]) -> Vec<String> {
        let mut unified = Vec::new();
        for name in names {
            let first = self.0.entry(name.to_lowercase()).or_insert_with(|| name.clone());
            unified.extend((!unified.contains(first)).then(|| first.clone()));
        }
        unified
    }
}
