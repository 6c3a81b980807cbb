//! What a tier change would do to a tenant's resources, and the plan that its workflow stores.

use std::collections::{BTreeMap, BTreeSet};

use foundation::config::Span;
use foundation::outbox::Failure;
use foundation::{Result, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;

use crate::{Definition, Provisioning, Resource, RetentionReason, Role, store};

text_enum! {
    /// `remove` takes the resource from the tenant, and destroys its data after `keep_removed`.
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
    /// The data that it removes, and when, in sentences.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Why it cannot be done safely. Any obstacle stops the tier change.
    pub obstacles: Vec<String>,
}

/// What the config said when a tier change began. It is stored with the workflow.
#[derive(Clone, Serialize, Deserialize)]
pub struct ResourcePlan {
    /// The resources that the tenant has afterwards.
    pub placements: BTreeMap<String, Placement>,
    pub keep_removed: BTreeMap<String, Span>,
    /// The resources that come back with their retained data.
    pub revives: BTreeSet<String>,
}

/// The retained rows that matter when a resource arrives in a placement.
pub(crate) struct Arrival<'a> {
    /// The only copy of a resource that was removed, which comes back.
    pub revived: Option<&'a Resource>,
    pub stale_copy: Option<StaleCopy<'a>>,
}

/// A retained copy that must make way for the new one. A pool has room for one copy of a tenant's
/// rows, and a script may name what it makes after the tenant and the placement.
pub(crate) enum StaleCopy<'a> {
    /// The move replaces its rows in one transaction.
    Overwritten(&'a Resource),
    /// No move of ours replaces its rows, so it is purged first.
    Purged(&'a Resource),
    /// It may hold the only copy of some rows.
    InTheWay(&'a Resource),
}

impl StaleCopy<'_> {
    pub fn obstacle(copy: &Resource) -> String {
        format!(
            "its retained {} may hold data that exists nowhere else; put that copy into use with \
             `tenantry resource revive {id}`, or save what you need of it and destroy it with \
             `tenantry resource purge {id}`",
            copy.placement,
            id = copy.id
        )
    }
}

impl<'a> Arrival<'a> {
    pub fn of(definition: &Definition, placement: Placement, rows: &'a [Resource]) -> Self {
        let named = || rows.iter().filter(|row| row.name == definition.name);
        let has_current = named().any(|row| row.role == Role::Current);
        let revived = named().rfind(|row| {
            row.is_retained()
                && row.retained_because == Some(RetentionReason::Removed)
                && row.driver == definition.config.driver
                && !row.is_leaving()
                && !has_current
        });
        let has_room_for_one = placement == Placement::Pool || definition.config.driver.is_custom();
        let is_in_the_way = |row: &&Resource| {
            let is_revived = revived.is_some_and(|revived| revived.id == row.id);
            has_room_for_one && row.placement == placement && row.is_retained() && !is_revived
        };
        let is_filled = !definition.config.driver.is_custom() && (has_current || revived.is_some());
        let stale_copy = named().find(is_in_the_way).map(|share| {
            if share.is_leaving() {
                StaleCopy::Purged(share)
            } else if share.retained_because != Some(RetentionReason::Moved) {
                StaleCopy::InTheWay(share)
            } else if is_filled {
                StaleCopy::Overwritten(share)
            } else {
                StaleCopy::Purged(share)
            }
        });
        Self { revived, stale_copy }
    }
}

/// The end of a sentence about data that is removed.
pub(crate) fn fate(keep: Span) -> String {
    if keep.0.is_zero() {
        return "destroyed at once".to_owned();
    }
    format!("retained for {keep} and then destroyed")
}

impl Provisioning {
    /// The plan to store for a change to `tier` that makes these `changes`.
    pub fn resource_plan(&self, tier: &str, changes: &[Change]) -> Result<ResourcePlan> {
        let keep = |of: &Definition| (of.name.clone(), of.config.keep_removed());
        let revived = changes.iter().filter(|change| change.revives);
        Ok(ResourcePlan {
            placements: self.tiers.get(tier)?.resources.clone(),
            keep_removed: self.definitions.iter().map(keep).collect(),
            revives: revived.map(|change| change.resource.clone()).collect(),
        })
    }

    /// What bringing the tenant to `tier` would do. It looks at the data, and changes nothing.
    pub async fn plan(&self, tenant: TenantId, tier: &str) -> Result<Vec<Change>> {
        let wanted = &self.tiers.get(tier)?.resources;
        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let current = || rows.iter().filter(|row| row.role == Role::Current);
        let names: BTreeSet<_> = wanted.keys().chain(current().map(|row| &row.name)).collect();
        let mut changes = Vec::new();
        for name in names {
            let row = current().find(|row| row.name == *name);
            let from = row.map(|row| row.placement);
            let to = wanted.get(name).copied();
            let kind = match (from, to) {
                (None, _) => ChangeKind::Add,
                (_, None) => ChangeKind::Remove,
                (from, to) if from == to => ChangeKind::Keep,
                _ => ChangeKind::Move,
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
                Ok(definition) => self.examine(definition, tenant, &rows, &mut change).await,
                Err(missing) => change.obstacles.push(missing.detail),
            }
            changes.push(change);
        }
        Ok(changes)
    }

    /// Fills in the warnings and obstacles of `change`.
    async fn examine(
        &self,
        of: &Definition,
        tenant: TenantId,
        rows: &[Resource],
        change: &mut Change,
    ) {
        let name = &of.name;
        let current = rows.iter().find(|row| row.name == *name && row.role == Role::Current);
        if let Some(row) = current {
            change.warnings.extend(warning(of, row, change.change));
            match self.require_up_to_date(row).await {
                // A resource that stays need not be reachable.
                Err(failure) if failure.is_permanent() || change.change != ChangeKind::Keep => {
                    return change.obstacles.push(failure.cause);
                }
                _ => {}
            }
        }
        let Some(to) = change.to.filter(|_| change.change != ChangeKind::Keep) else { return };
        let arrival = Arrival::of(of, to, rows);
        change.revives = arrival.revived.is_some();
        let mut share = Some(of.row_for(tenant, "", to, Role::Incoming, self.cx.now()));
        match arrival.stale_copy {
            Some(StaleCopy::InTheWay(stale)) => {
                return change.obstacles.push(StaleCopy::obstacle(stale));
            }
            Some(StaleCopy::Overwritten(stale) | StaleCopy::Purged(stale)) => {
                change.warnings.push(format!(
                    "The stale copy of {name} that is retained in the {to} is destroyed."
                ));
                share = Some(stale.clone()).filter(|stale| !stale.is_leaving());
            }
            None => {}
        }
        let source = current.or(arrival.revived);
        match self.obstacles(of, source, to, share).await {
            Ok(obstacles) => change.obstacles.extend(obstacles),
            Err(failure) => change.obstacles.push(failure.cause),
        }
    }

    /// Fails if a database that is in use has a history that the registry does not know.
    async fn require_up_to_date(&self, row: &Resource) -> Result<(), Failure> {
        if !row.has_witness() {
            return Ok(());
        }
        match self.verify(row).await? {
            // A move that wrote no witness record has left only its write block.
            Some(seen) if seen.is_blocked && seen.witness.is_none() => {
                Err(seen.disagreement(&self.instance(row).await?))
            }
            _ => Ok(()),
        }
    }

    /// Why the data of `source` cannot safely arrive in the placement `to`. `share` is the row that
    /// the tenant would have there.
    async fn obstacles(
        &self,
        of: &Definition,
        source: Option<&Resource>,
        to: Placement,
        share: Option<Resource>,
    ) -> Result<Vec<String>, Failure> {
        let Some(database) = &of.database else { return Ok(Vec::new()) };
        let pool = store::pool(&self.cx.db, &of.name).await?;
        let pool = pool.filter(|pool| to == Placement::Pool && pool.is_usable());
        let share = share.filter(|_| pool.is_some());
        let Some(source) = source else {
            if let Some(share) = &share {
                self.verify(share).await?;
            }
            return Ok(Vec::new());
        };
        if source.is_foreign && source.placement != to {
            return Ok(vec!["it was adopted, and so is not ours to move".to_owned()]);
        } else if source.is_foreign {
            return Ok(Vec::new());
        }
        let from = self.instance(source).await?;
        let arriving = match pool.and_then(|pool| pool.version) {
            Some(version) => version,
            None => of.driver.version().await?,
        };
        let is_behind = from.version.as_ref().is_some_and(|version| *version != arriving);
        // A retained copy is brought to the current version before it moves.
        if source.placement == to || (source.is_retained() && is_behind) {
            let seen = self.verify(source).await?;
            let missing = seen.is_none().then(|| {
                format!("its retained copy is gone; run `tenantry resource purge {}`", source.id)
            });
            return Ok(missing.into_iter().collect());
        }
        if is_behind {
            return Ok(vec![format!(
                "its data is at version {}, but the {to} would be at {arriving}; run \
                 `tenantry rollout start {}` first",
                from.version.unwrap_or_default(),
                of.name
            )]);
        }
        let share = match &share {
            Some(share) => Some(self.instance(share).await?),
            None => None,
        };
        database.obstacles(&from, to, share.as_ref()).await
    }
}

/// What becomes of the data in `row`, if any of it is removed.
fn warning(of: &Definition, row: &Resource, kind: ChangeKind) -> Option<String> {
    let name = &of.name;
    let fate = fate(of.config.keep_removed());
    match kind {
        ChangeKind::Remove if row.is_foreign => {
            Some(format!("The tenant loses {name}. It was adopted, so its data is left as it is."))
        }
        ChangeKind::Remove => Some(format!("The tenant loses {name}. Its data is {fate}.")),
        ChangeKind::Move => {
            Some(format!("Once {name} has moved, the old copy in the {} is {fate}.", row.placement))
        }
        ChangeKind::Keep | ChangeKind::Add => None,
    }
}
