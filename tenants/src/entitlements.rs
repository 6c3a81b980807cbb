//! What a tenant may use: its tier's features and limits, with its own exceptions on top.

use std::collections::{BTreeMap, BTreeSet};

use foundation::db::Json;
use foundation::{Actor, Invalid, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::events::EntitlementsChanged;
use crate::{Tenant, Tenants, Tiers, store};

/// Lets the operator's services read any tenant's entitlements.
const SCOPE: &str = "tenantry:entitlements";
const MAX_OVERRIDES: usize = 500;

/// A tenant's exceptions to its tier. They stay when the tier changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Overrides {
    /// True grants a feature; false takes it away.
    pub features: BTreeMap<String, bool>,
    /// Null lifts a limit.
    pub limits: BTreeMap<String, Option<u64>>,
}

#[derive(Serialize, ToSchema)]
pub struct Entitlements {
    pub tier: String,
    pub features: BTreeSet<String>,
    /// What has no entry has no limit.
    pub limits: BTreeMap<String, u64>,
    pub overrides: Overrides,
}

impl Tiers {
    pub fn entitlements_of(&self, tenant: &Tenant) -> Result<Entitlements> {
        let (tier, overrides) = (self.get(&tenant.tier)?, tenant.overrides.0.clone());
        let mut features: BTreeSet<_> =
            tier.features.iter().chain(overrides.features.keys()).cloned().collect();
        features.retain(|name| overrides.features.get(name) != Some(&false));
        let mut limits = tier.limits.clone();
        for (name, limit) in &overrides.limits {
            match limit {
                Some(limit) => limits.insert(name.clone(), *limit),
                None => limits.remove(name),
            };
        }
        Ok(Entitlements { tier: tenant.tier.clone(), features, limits, overrides })
    }
}

impl Tenants {
    pub async fn entitlements(&self, actor: &Actor, id: TenantId) -> Result<Entitlements> {
        if !actor.has_scope(SCOPE) {
            actor.require_member_of(id)?;
        }
        self.tiers.entitlements_of(&store::find(&self.cx.db, id).await?)
    }

    pub async fn set_overrides(
        &self,
        actor: &Actor,
        id: TenantId,
        to: Overrides,
    ) -> Result<Entitlements> {
        actor.require_operator_of(id)?;
        let mut invalid = Invalid::default();
        invalid.check("features", check_names(to.features.keys()));
        invalid.check("limits", check_names(to.limits.keys()));
        invalid.finish(Some(()))?;
        let mut tx = self.cx.db.begin().await?;
        let mut tenant = store::lock(&mut tx, id).await?;
        tenant.require_not_deleted()?;
        if tenant.overrides.0 != to {
            tenant.overrides = Json(to.clone());
            store::save(&mut tx, &mut tenant).await?;
            tx.record(actor, EntitlementsChanged { tenant_id: id, overrides: to }).await?;
        }
        tx.commit().await?;
        self.tiers.entitlements_of(&tenant)
    }
}

fn check_names<'a>(mut names: impl ExactSizeIterator<Item = &'a String>) -> Result<(), String> {
    if names.len() > MAX_OVERRIDES {
        return Err(format!("must have at most {MAX_OVERRIDES} entries"));
    }
    names.try_for_each(|name| {
        foundation::text::name(name).map(drop).map_err(|why| format!("a name {why}"))
    })
}
