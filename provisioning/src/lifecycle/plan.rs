//! Previews what a tier change would do to a tenant's resources, and builds the plan that the
//! workflow stores.

use std::collections::{BTreeMap, BTreeSet};

use foundation::config::Span;
use foundation::outbox::Failure;
use foundation::{Result, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;

use super::retained_copies::{ConflictingCopy, RetainedCopies, blocking_copy_obstacle};
use super::retention::describe_retention;
use crate::definition::ResourceDefinition;
use crate::registry::store;
use crate::{Provisioning, Resource, Role};

text_enum! {
    /// `move` copies the tenant's data to another placement. `remove` takes the resource from the
    /// tenant, and destroys its data after the resource's `keep_removed`.
    #[schema(as = ResourceChangeKind)]
    ChangeKind {
        Keep = "keep",
        Add = "add",
        Move = "move",
        Remove = "remove",
    }
}

/// What a tier change does to one resource.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = ResourceChange)]
pub struct Change {
    pub resource: String,
    pub change: ChangeKind,
    pub from: Option<Placement>,
    pub to: Option<Placement>,
    /// Whether an added resource comes back with the data of its retained copy.
    #[serde(default)]
    pub revives: bool,
    /// Sentences that say which data the change removes, and when.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The reasons why the change cannot be made safely. Any obstacle stops the tier change.
    pub obstacles: Vec<String>,
}

/// What the config said when a tier change began.
///
/// The workflow stores this plan and follows it, so that a later edit of the config cannot change
/// what the workflow removes.
#[derive(Clone, Serialize, Deserialize)]
pub struct ResourcePlan {
    /// The resources that the tenant has afterwards.
    pub placements: BTreeMap<String, Placement>,
    /// For each resource, how long an instance is kept after the tenant has left it.
    pub keep_removed: BTreeMap<String, Span>,
    /// The resources that come back with the data of a retained copy.
    pub revives: BTreeSet<String>,
}

impl Provisioning {
    /// Builds the plan to store for a change to `tier`. `changes` comes from [`Self::plan`].
    pub fn resource_plan(&self, tier: &str, changes: &[Change]) -> Result<ResourcePlan> {
        let placements = self.tiers.get(tier)?.resources.clone();
        let keep_removed = self
            .definitions
            .iter()
            .map(|definition| (definition.name.clone(), definition.config.keep_removed()))
            .collect();
        let revives = changes
            .iter()
            .filter(|change| change.revives)
            .map(|change| change.resource.clone())
            .collect();
        Ok(ResourcePlan { placements, keep_removed, revives })
    }

    /// Previews a change of the tenant to `tier`. It reads the tenant's data, and changes nothing.
    pub async fn plan(&self, tenant: TenantId, tier: &str) -> Result<Vec<Change>> {
        let wanted = &self.tiers.get(tier)?.resources;
        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let current = || rows.iter().filter(|row| row.role == Role::Current);
        let names: BTreeSet<_> = wanted.keys().chain(current().map(|row| &row.name)).collect();

        let mut changes = Vec::new();
        for name in names {
            let from = current().find(|row| row.name == *name).map(|row| row.placement);
            let to = wanted.get(name).copied();
            let kind = match (from, to) {
                (None, _) => ChangeKind::Add,
                (Some(_), None) => ChangeKind::Remove,
                (Some(from), Some(to)) if from == to => ChangeKind::Keep,
                (Some(_), Some(_)) => ChangeKind::Move,
            };
            let mut change = Change {
                resource: name.clone(),
                change: kind,
                from,
                to,
                revives: false,
                warnings: Vec::new(),
                obstacles: Vec::new(),
            };
            match self.definition(name) {
                Ok(definition) => self.assess_change(definition, tenant, &rows, &mut change).await,
                Err(not_configured) => change.obstacles.push(not_configured.detail),
            }
            changes.push(change);
        }
        Ok(changes)
    }

    /// Fills in `revives`, `warnings` and `obstacles` of `change`.
    async fn assess_change(
        &self,
        definition: &ResourceDefinition,
        tenant: TenantId,
        tenant_rows: &[Resource],
        change: &mut Change,
    ) {
        let name = &definition.name;
        let is_kept = change.change == ChangeKind::Keep;
        let current = tenant_rows.iter().find(|row| row.name == *name && row.role == Role::Current);
        if let Some(row) = current {
            change.warnings.extend(removal_warning(definition, row, change.change));
            // A resource that the change keeps may be unreachable for now. It must not contradict
            // the registry, though, which is a permanent failure.
            if let Err(failure) = self.require_known_history(row).await
                && (failure.is_permanent() || !is_kept)
            {
                change.obstacles.push(failure.cause);
                return;
            }
        }

        // Only a resource that is added or moved has a destination to check.
        let Some(to) = change.to else { return };
        if is_kept {
            return;
        }

        let retained = RetainedCopies::find(definition, to, tenant_rows);
        change.revives = retained.revived.is_some();
        let mut destination =
            Some(definition.new_row(tenant, "", to, Role::Incoming, self.cx.now()));
        match retained.conflicting {
            Some(ConflictingCopy::Blocking(copy)) => {
                change.obstacles.push(blocking_copy_obstacle(copy));
                return;
            }
            Some(ConflictingCopy::Overwrite(stale) | ConflictingCopy::PurgeFirst(stale)) => {
                change.warnings.push(format!(
                    "The stale copy of {name} that is retained in the {to} is destroyed."
                ));
                destination = if stale.is_deprovisioning() { None } else { Some(stale.clone()) };
            }
            None => {}
        }

        let source = current.or(retained.revived);
        match self.find_obstacles(definition, source, to, destination).await {
            Ok(obstacles) => change.obstacles.extend(obstacles),
            Err(failure) => change.obstacles.push(failure.cause),
        }
    }

    /// Fails if a database that is in use was changed by an operation that the registry does not
    /// know. The database's witness record says which operation changed it last.
    async fn require_known_history(&self, row: &Resource) -> Result<(), Failure> {
        if !row.has_witness() {
            return Ok(());
        }
        let Some(observation) = self.verify_witness(row).await? else { return Ok(()) };

        // A move by an older version without witness records leaves only a write block behind.
        if observation.is_blocked && observation.witness.is_none() {
            return Err(observation.disagreement_error(&self.load_instance(row).await?));
        }
        Ok(())
    }

    /// The reasons why the data of `source` cannot safely go to the placement `to`.
    ///
    /// `source` is `None` for a resource that starts empty. `destination` is the row that the
    /// tenant would have in the new placement. It is checked only if that is a pool that exists.
    async fn find_obstacles(
        &self,
        definition: &ResourceDefinition,
        source: Option<&Resource>,
        to: Placement,
        destination: Option<Resource>,
    ) -> Result<Vec<String>, Failure> {
        let Some(database) = &definition.database else { return Ok(Vec::new()) };
        let pool = store::pool(&self.cx.db, &definition.name).await?;
        let target_pool = pool.filter(|pool| to == Placement::Pool && pool.is_usable());
        let target_share = if target_pool.is_some() { destination } else { None };

        let Some(source) = source else {
            // Nothing moves, but the pool must not hold rows of the tenant that we do not know.
            if let Some(share) = &target_share {
                self.verify_witness(share).await?;
            }
            return Ok(Vec::new());
        };
        if source.is_foreign {
            if source.placement != to {
                return Ok(vec!["it was adopted, and so is not ours to move".to_owned()]);
            }
            return Ok(Vec::new());
        }

        let from = self.load_instance(source).await?;
        let target_version = match target_pool.and_then(|pool| pool.version) {
            Some(version) => version,
            None => definition.driver.version().await?,
        };
        let versions_differ =
            from.version.as_ref().is_some_and(|version| *version != target_version);

        // A retained copy either comes back where it is, or is migrated before it moves. Its
        // tables cannot be compared before that migration, so it only has to exist.
        if source.placement == to || (source.is_retained() && versions_differ) {
            if self.verify_witness(source).await?.is_some() {
                return Ok(Vec::new());
            }
            return Ok(vec![format!(
                "its retained copy is gone; run `tenantry resource purge {}`",
                source.id
            )]);
        }
        if versions_differ {
            return Ok(vec![format!(
                "its data is at version {}, but the {to} would be at {target_version}; run \
                 `tenantry rollout start {}` first",
                from.version.unwrap_or_default(),
                definition.name
            )]);
        }

        let target_share = match &target_share {
            Some(share) => Some(self.load_instance(share).await?),
            None => None,
        };
        database.move_obstacles(&from, to, target_share.as_ref()).await
    }
}

/// Says what happens to the data in `row`, if this kind of change takes the row out of use.
fn removal_warning(
    definition: &ResourceDefinition,
    row: &Resource,
    kind: ChangeKind,
) -> Option<String> {
    let name = &definition.name;
    let retention = describe_retention(definition.config.keep_removed());
    match kind {
        ChangeKind::Remove if row.is_foreign => {
            Some(format!("The tenant loses {name}. It was adopted, so its data is left as it is."))
        }
        ChangeKind::Remove => Some(format!("The tenant loses {name}. Its data is {retention}.")),
        ChangeKind::Move => Some(format!(
            "Once {name} has moved, the old copy in the {} is {retention}.",
            row.placement
        )),
        ChangeKind::Keep | ChangeKind::Add => None,
    }
}
