//! Giving a tenant its resources, and taking them away.
//!
//! Each function compares the registry with what is wanted, starts what can start and says how
//! far things are. The caller holds the tenant's lock, and calls again at each resource event.
//! `fresh` is true for the first call of an attempt, which starts over whatever has failed.

use foundation::db::Tx;
use foundation::{Actor, DateTime, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;

use crate::events::{Change, ResourceChanged};
use crate::{
    Action, Definition, DriverKind, Progress, Provisioning, Resource, ResourceId, ResourceStatus,
    Role, operation, store,
};

/// A resource that was torn down.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Removed {
    pub id: ResourceId,
    pub name: String,
    pub driver: DriverKind,
    pub placement: Placement,
    /// False if its provisioner's `check` did not say whether it still exists.
    pub verified: bool,
    pub removed_at: Option<DateTime>,
}

impl Definition {
    pub(crate) fn row_for(
        &self,
        tenant: TenantId,
        tier: &str,
        placement: Placement,
        role: Role,
        now: DateTime,
    ) -> Resource {
        let blank = Resource::pool(&self.name, self.config.driver, now);
        Resource { tenant_id: Some(tenant), tier: Some(tier.to_owned()), placement, role, ..blank }
    }
}

impl Provisioning {
    /// Gives the tenant each resource of `tier` that it lacks, in the given role.
    pub async fn provision(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        role: Role,
        fresh: bool,
    ) -> Result<Progress> {
        let wanted = &self.tiers.get(tier)?.resources;
        let rows = store::of_tenant(tx, tenant).await?;
        let (mut progress, mut ready) = (Progress::Done, Vec::new());
        for definition @ Definition { name, config, .. } in self.definitions.iter() {
            let Some(&placement) = wanted.get(name) else { continue };
            let row =
                rows.iter().find(|row| row.name == *name && row.placement == placement).cloned();
            let row =
                row.unwrap_or_else(|| definition.row_for(tenant, tier, placement, role, tx.now()));
            let part = if row.is_usable() {
                Progress::Done
            } else if config.depends_on.iter().all(|needed| ready.contains(&needed)) {
                self.provide(tx, definition, row, fresh).await?
            } else {
                store::save(tx, &row).await.map(|()| Progress::Waiting)?
            };
            ready.extend(part.is_done().then_some(name));
            progress = progress.and(part);
        }
        Ok(progress)
    }

    async fn provide(
        &self,
        tx: &mut Tx,
        definition: &Definition,
        mut row: Resource,
        fresh: bool,
    ) -> Result<Progress> {
        if row.is_share() && row.status == ResourceStatus::Pending {
            let pool = self.ensure_pool(tx, definition, fresh).await?;
            if !pool.is_usable() {
                return store::save(tx, &row).await.map(|()| Progress::of(&pool));
            }
            // A new tenant's place in a pool is only this row. One that returns may have a fence.
            if definition.follows_pool(&row) && row.role == Role::Current {
                row.begin(Action::Provision, tx.now());
                (row.version, row.attempts) = (pool.version, 1);
                row.end(ResourceStatus::Ready, tx.now());
                store::save(tx, &row).await?;
                tx.record(&Actor::System, ResourceChanged::new(Change::Joined, &row)).await?;
                return Ok(Progress::Done);
            }
        }
        let begun = row.status != ResourceStatus::Pending;
        operation::pursue(tx, &mut row, Action::Provision, begun, fresh).await
    }

    pub async fn has_any(&self, tx: &Tx, tenant: TenantId) -> Result<bool> {
        Ok(!store::of_tenant(tx, tenant).await?.is_empty())
    }

    /// Removes the tenant's resources in `role`, or all of them, each before those it depends on.
    /// When that is done they leave the registry, and are given back.
    pub async fn tear_down(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        role: Option<Role>,
        fresh: bool,
    ) -> Result<(Progress, Vec<Removed>)> {
        let mut rows = Vec::new();
        for row in store::of_tenant(tx, tenant).await? {
            match row.status {
                _ if role.is_some_and(|role| role != row.role) => {}
                ResourceStatus::Pending => store::delete(tx, row.id).await?,
                _ => rows.push(row),
            }
        }
        let standing = rows.iter().filter(|row| !row.is_gone());
        let definitions = standing.filter_map(|row| self.definition(&row.name).ok());
        let still_needed: Vec<_> = definitions.flat_map(|d| &d.config.depends_on).collect();
        let mut progress = Progress::Done;
        for row in &mut rows {
            if !still_needed.contains(&&row.name) {
                let begun = row.is_leaving();
                let part = operation::pursue(tx, row, Action::Deprovision, begun, fresh).await?;
                progress = progress.and(part);
            }
        }
        let mut removed = Vec::new();
        for row in rows.into_iter().filter(|_| progress.is_done()) {
            store::delete(tx, row.id).await?;
            let Resource { id, name, driver, placement, status, finished_at: removed_at, .. } = row;
            let verified = status == ResourceStatus::Removed;
            removed.push(Removed { id, name, driver, placement, verified, removed_at });
        }
        Ok((progress, removed))
    }
}
