//! What a tier change would do, worked out before it is asked for.

use std::collections::BTreeSet;

use foundation::{Actor, Error, Result, TenantId};
use provisioning::{Change, ChangeKind};
use serde::{Deserialize, Serialize};
use tenants::{Mfa, Tenant, Tier};
use utoipa::ToSchema;

use crate::Onboarding;
use crate::lifecycle::require_idle;

/// What a tier change would do.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TierPlan {
    pub from: String,
    pub to: String,
    /// False if any resource has an obstacle.
    pub possible: bool,
    pub resources: Vec<Change>,
    /// What else the tenant gains or loses, in sentences.
    pub effects: Vec<String>,
}

impl TierPlan {
    /// The data that it removes, and when.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.resources.iter().flat_map(|change| &change.warnings)
    }

    /// Whether the tenant loses a resource, and not only a copy of one.
    pub fn removes_data(&self) -> bool {
        self.resources.iter().any(|change| change.change == ChangeKind::Remove)
    }

    pub fn obstacles(&self) -> Vec<String> {
        let of = |change: &Change| -> Vec<_> {
            change
                .obstacles
                .iter()
                .map(|obstacle| format!("{}: {obstacle}", change.resource))
                .collect()
        };
        self.resources.iter().flat_map(of).collect()
    }
}

impl Onboarding {
    pub async fn plan_tier_change(
        &self,
        actor: &Actor,
        id: TenantId,
        tier: &str,
    ) -> Result<TierPlan> {
        actor.require_operator_of(id)?;
        let db = &self.services.cx.db;
        let tenant = tenants::find(db, id).await?;
        let target = self.services.tenants.tiers.choose(tier);
        let target = target.map_err(|problem| Error::invalid("tier", problem))?;
        require_idle(db, &tenant).await?;
        let resources = self.services.provisioning.plan(id, tier).await?;
        let possible = resources.iter().all(|change| change.obstacles.is_empty());
        let effects = self.effects(&tenant, tier, target).await?;
        Ok(TierPlan { from: tenant.tier, to: tier.to_owned(), possible, resources, effects })
    }

    async fn effects(&self, tenant: &Tenant, name: &str, to: &Tier) -> Result<Vec<String>> {
        let (tiers, identity) = (&self.services.tenants.tiers, &self.services.identity);
        // A tenant can be moved off a tier that the config no longer has.
        let Ok(from) = tiers.get(&tenant.tier) else { return Ok(Vec::new()) };
        let moved = Tenant { tier: name.to_owned(), ..tenant.clone() };
        let (before, after) = (tiers.entitlements_of(tenant)?, tiers.entitlements_of(&moved)?);
        let mut effects = Vec::new();
        for (verb, has, lacks) in [("Loses", &before, &after), ("Gains", &after, &before)] {
            let only = has.features.iter().filter(|feature| !lacks.features.contains(*feature));
            effects.extend(only.map(|feature| format!("{verb} the feature {feature}.")));
        }
        for limit in before.limits.keys().chain(after.limits.keys()).collect::<BTreeSet<_>>() {
            let [old, new] = [&before, &after]
                .map(|side| side.limits.get(limit).map_or("unlimited".to_owned(), u64::to_string));
            if old != new {
                effects.push(format!("The limit on {limit} goes from {old} to {new}."));
            }
        }
        let seats = identity.seats_taken(&Actor::System, tenant.id).await?;
        if after.limits.get("users").is_some_and(|limit| seats > *limit) {
            effects.push(format!("Its {seats} users stay, but none can be added."));
        }
        let others = [
            (from.auth.sso && !to.auth.sso, "Loses single sign-on: its connections stop working."),
            (!from.auth.sso && to.auth.sso, "Gains single sign-on."),
            (
                from.auth.mfa != Mfa::Required && to.auth.mfa == Mfa::Required,
                "Its users must set up a second factor.",
            ),
            (from.directory != to.directory, "Its users' accounts stay in their directory."),
        ];
        effects.extend(others.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.into()));
        Ok(effects)
    }
}
