//! Checks an edited config against the tier changes that are still running.

use foundation::Result;
use foundation::db::Read;
use provisioning::ResourceConfigs;
use tenants::Tiers;

use crate::store;

/// How a config differs from the plans that unfinished tier changes have stored.
#[derive(Default)]
pub struct ConfigEdits {
    /// Tiers and resources that a running tier change needs, and that the config no longer has.
    pub contradictions: Vec<String>,
    /// Edits that a running tier change ignores, because it follows its stored plan.
    pub notes: Vec<String>,
}

/// Compares the config with each tier change that has not yet switched to its new tier.
pub async fn review_config(
    db: &impl Read,
    tiers: &Tiers,
    resources: &ResourceConfigs,
) -> Result<ConfigEdits> {
    let configured: Vec<_> = resources.in_order().into_iter().map(|(name, _)| name).collect();
    let mut edits = ConfigEdits::default();

    for workflow in store::unfinished_tier_changes(db).await? {
        let is_before_switch = !workflow.undoing && workflow.can_undo();
        if !is_before_switch {
            continue;
        }
        let Some(tier_name) = &workflow.input.tier else { continue };
        let slug = tenants::find(db, workflow.tenant_id).await?.slug;
        let change = format!("the change of {slug} to the tier {tier_name}");

        let Ok(tier) = tiers.get(tier_name) else {
            edits.contradictions.push(format!("{change} needs [tiers.{tier_name}]"));
            continue;
        };
        let Some(plan) = &workflow.input.plan else {
            edits.notes.push(format!(
                "{change} is under way, and was begun by an older Tenantry. It keeps the \
                 placements that it has begun to make; an edit of those applies only to later \
                 changes"
            ));
            continue;
        };

        for resource in plan.placements.keys() {
            if !configured.contains(&resource.as_str()) {
                edits.contradictions.push(format!("{change} needs [resources.{resource}]"));
            }
        }
        if tier.resources != plan.placements {
            edits.notes.push(format!(
                "{change} is under way, and follows the plan that it began with. The edit of \
                 tiers.{tier_name}.resources applies only to later changes. `tenantry reconcile` \
                 lists the tenants that differ from their tier"
            ));
        }
    }
    Ok(edits)
}
