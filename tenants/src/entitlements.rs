//! A tenant's entitlements: its tier's features and limits, with its own overrides applied.

use std::collections::{BTreeMap, BTreeSet};

use foundation::db::Json;
use foundation::{Actor, FieldProblem, Invalid, Permission, Result, TenantId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::events::EntitlementsChanged;
use crate::{Tenant, Tenants, Tiers, store};

const MAX_OVERRIDES: usize = 500;

/// One tenant's exceptions to its tier. They are kept when the tenant changes its tier.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Overrides {
    /// Features by name. `true` grants the feature, and `false` takes it away.
    pub features: BTreeMap<String, bool>,
    /// Limits by name. A number replaces the tier's limit, and `null` removes the limit.
    pub limits: BTreeMap<String, Option<u64>>,
}

/// The features and limits that apply to a tenant.
#[derive(Serialize, ToSchema)]
pub struct Entitlements {
    pub tier: String,
    pub features: BTreeSet<String>,
    /// Limits by name. Anything that is not listed is unlimited.
    pub limits: BTreeMap<String, u64>,
    pub overrides: Overrides,
}

impl Tiers {
    pub fn entitlements_of(&self, tenant: &Tenant) -> Result<Entitlements> {
        let tier = self.get(&tenant.tier)?;
        let overrides = tenant.overrides.0.clone();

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
        actor.require(Permission::ReadEntitlements, id)?;
        self.tiers.entitlements_of(&store::find(&self.cx.db, id).await?)
    }

    /// Replaces all of the tenant's overrides.
    pub async fn set_overrides(
        &self,
        actor: &Actor,
        id: TenantId,
        overrides: Overrides,
    ) -> Result<Entitlements> {
        actor.require(Permission::OverrideEntitlements, id)?;
        let mut invalid = Invalid::default();
        invalid.check("features", check_names(&overrides.features));
        invalid.check("limits", check_names(&overrides.limits));
        invalid.finish(Some(()))?;

        let mut tx = self.cx.db.begin().await?;
        let mut tenant = store::lock(&mut tx, id).await?;
        tenant.require_not_deleted()?;
        if tenant.overrides.0 != overrides {
            tenant.overrides = Json(overrides.clone());
            store::save(&mut tx, &mut tenant).await?;
            tx.record(actor, EntitlementsChanged { tenant_id: id, overrides }).await?;
        }
        tx.commit().await?;
        self.tiers.entitlements_of(&tenant)
    }
}

fn check_names<T>(overrides: &BTreeMap<String, T>) -> Result<(), FieldProblem> {
    if overrides.len() > MAX_OVERRIDES {
        return Err(FieldProblem::other(format!("must have at most {MAX_OVERRIDES} entries")));
    }
    for name in overrides.keys() {
        foundation::text::validate_name(name).map_err(FieldProblem::in_name)?;
    }
    Ok(())
}
