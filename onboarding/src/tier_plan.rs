//! Plans a tier change: works out what it would do, without changing anything.

use std::collections::BTreeSet;

use foundation::{Actor, Error, Permission, Result, TenantId};
use provisioning::{Change, ChangeKind};
use serde::{Deserialize, Serialize};
use tenants::{Entitlements, Mfa, Tenant, Tier};
use utoipa::ToSchema;

use crate::Onboarding;
use crate::lifecycle::require_no_unfinished_workflow;

/// What a tier change would do.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TierPlan {
    /// The tenant's current tier.
    pub from: String,
    /// The new tier.
    pub to: String,
    /// False if any resource has an obstacle that blocks the change.
    pub possible: bool,
    /// What happens to each of the tenant's resources.
    pub resources: Vec<Change>,
    /// What else the tenant gains or loses, in sentences.
    pub effects: Vec<String>,
}

impl TierPlan {
    /// Sentences that say which data the change removes, and when.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.resources.iter().flat_map(|change| &change.warnings)
    }

    /// Whether the tenant loses a resource altogether. The old copy of a moved one does not count.
    pub fn removes_data(&self) -> bool {
        self.resources.iter().any(|change| change.change == ChangeKind::Remove)
    }

    /// Everything that blocks the change, each prefixed with the name of its resource.
    pub fn obstacles(&self) -> Vec<String> {
        let mut obstacles = Vec::new();
        for change in &self.resources {
            for obstacle in &change.obstacles {
                obstacles.push(format!("{}: {obstacle}", change.resource));
            }
        }
        obstacles
    }
}

impl Onboarding {
    /// Works out what a change to `tier` would do. This is the dry run of a tier change.
    pub async fn plan_tier_change(
        &self,
        actor: &Actor,
        id: TenantId,
        tier: &str,
    ) -> Result<TierPlan> {
        actor.require(Permission::ChangeTier, id)?;
        let db = &self.services.cx.db;
        let tenant = tenants::find(db, id).await?;
        let target = self.services.tenants.tiers.choose(tier);
        let target = target.map_err(|problem| Error::invalid("tier", problem))?;
        require_no_unfinished_workflow(db, &tenant).await?;

        let resources = self.services.provisioning.plan(id, tier).await?;
        let possible = resources.iter().all(|change| change.obstacles.is_empty());
        let effects = self.effects(&tenant, tier, target).await?;
        Ok(TierPlan { from: tenant.tier, to: tier.to_owned(), possible, resources, effects })
    }

    /// Describes how the tenant's features, limits and sign-in would differ on the tier `to`.
    async fn effects(&self, tenant: &Tenant, tier_name: &str, to: &Tier) -> Result<Vec<String>> {
        let tiers = &self.services.tenants.tiers;
        // A tenant can be moved off a tier that the config no longer has.
        let Ok(from) = tiers.get(&tenant.tier) else { return Ok(Vec::new()) };

        let moved = Tenant { tier: tier_name.to_owned(), ..tenant.clone() };
        let before = tiers.entitlements_of(tenant)?;
        let after = tiers.entitlements_of(&moved)?;
        let mut effects = entitlement_effects(&before, &after);

        let seats = self.services.identity.admin.seats_taken(&Actor::System, tenant.id).await?;
        if after.limits.get("users").is_some_and(|limit| seats > *limit) {
            effects.push(format!("Its {seats} users stay, but none can be added."));
        }
        effects.extend(sign_in_effects(from, to).into_iter().map(str::to_owned));
        Ok(effects)
    }
}

fn entitlement_effects(before: &Entitlements, after: &Entitlements) -> Vec<String> {
    let mut effects = Vec::new();
    for feature in &before.features {
        if !after.features.contains(feature) {
            effects.push(format!("Loses the feature {feature}."));
        }
    }
    for feature in &after.features {
        if !before.features.contains(feature) {
            effects.push(format!("Gains the feature {feature}."));
        }
    }

    let describe = |limit: Option<&u64>| limit.map_or("unlimited".to_owned(), u64::to_string);
    let limit_names: BTreeSet<_> = before.limits.keys().chain(after.limits.keys()).collect();
    for name in limit_names {
        let old = describe(before.limits.get(name));
        let new = describe(after.limits.get(name));
        if old != new {
            effects.push(format!("The limit on {name} goes from {old} to {new}."));
        }
    }
    effects
}

fn sign_in_effects(from: &Tier, to: &Tier) -> Vec<&'static str> {
    let mut effects = Vec::new();
    if from.auth.sso && !to.auth.sso {
        effects.push("Loses single sign-on: its connections stop working.");
    }
    if !from.auth.sso && to.auth.sso {
        effects.push("Gains single sign-on.");
    }
    if from.auth.mfa != Mfa::Required && to.auth.mfa == Mfa::Required {
        effects.push("Its users must set up a second factor.");
    }
    if from.directory != to.directory {
        effects.push("Its users' accounts stay in their directory.");
    }
    effects
}
