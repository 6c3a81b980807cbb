//! A tenant's groups.
//!
//! A membership lists its groups by name. Giving a member a group that does not exist creates it.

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
    /// The group's `externalId` in SCIM, which the tenant's provider chooses.
    pub external_id: Option<String>,
    pub created_at: DateTime,
    #[serde(skip)]
    pub updated_at: Option<DateTime>,
}

/// Creates those of the groups that do not exist. The caller must hold the lock on the tenant's
/// row.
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

/// Maps the lower-case form of each of a tenant's group names to its stored spelling, because
/// providers compare group names without regard to case.
pub struct GroupNames(HashMap<String, String>);

impl GroupNames {
    pub async fn of(tx: &Tx, tenant: TenantId) -> Result<Self> {
        let names = store::names(tx, tenant).await?.into_iter();
        Ok(Self(names.map(|name| (name.to_lowercase(), name)).collect()))
    }

    /// Returns each name in its known spelling, without duplicates. A new name keeps its spelling,
    /// which later calls then use.
    pub fn canonicalize(&mut self, names: &[String]) -> Vec<String> {
        let mut canonical_names = Vec::new();
        for name in names {
            let canonical = self.0.entry(name.to_lowercase()).or_insert_with(|| name.clone());
            if !canonical_names.contains(canonical) {
                canonical_names.push(canonical.clone());
            }
        }
        canonical_names
    }
}
