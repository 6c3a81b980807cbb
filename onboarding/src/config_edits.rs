//! What an edit of the config means for the tier changes that are under way.

use foundation::Result;
use foundation::db::Read;
use provisioning::ResourceConfigs;
use tenants::Tiers;

use crate::store;

/// How a config differs from the plans that unfinished tier changes have stored.
#[derive(Default)]
pub struct ConfigEdits {
    /// A running change could not finish under this config.
    pub contradictions: Vec<String>,
    /// The edit applies only to later changes.
    pub notes: Vec<String>,
}

pub async fn review_config(
    db: &impl Read,
    tiers: &Tiers,
    resources: &ResourceConfigs,
) -> Result<ConfigEdits> {
    let configured: Vec<_> = resources.in_order().into_iter().map(|(name, _)| name).collect();
    let mut edits = ConfigEdits::default();
    for workflow in store::unfinished_tier_changes(db).await? {
        let is_before_switch = !workflow.undoing && workflow.can_undo();
        let Some(name) = workflow.input.tier.as_ref().filter(|_| is_before_switch) else {
            continue;
        };
        let slug = tenants::find(db, workflow.tenant_id).await?.slug;
        let change = format!("the change of {slug} to the tier {name}");
        let Ok(tier) = tiers.get(name) else {
            edits.contradictions.push(format!("{change} needs [tiers.{name}]"));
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
        let missing = plan.placements.keys().filter(|name| !configured.contains(&name.as_str()));
        edits
            .contradictions
            .extend(missing.map(|name| format!("{change} needs [resources.{name}]")));
        if tier.resources != plan.placements {
            edits.notes.push(format!(
                "{change} is under way, and follows the plan that it began with. The edit of \
                 tiers.{name}.resources applies only to later changes. `tenantry reconcile` lists \
                 the tenants that differ from their tier"
            ));
        }
    }
    Ok(edits)
}
