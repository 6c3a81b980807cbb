//! Giving a tenant its resources.
//!
//! Each function compares the registry with what is wanted, starts what can start and says how
//! far things are. The caller holds the tenant's lock, and calls again at each resource event.
//! `fresh` is true for the first call of an attempt, which starts over whatever has failed.

use foundation::db::Tx;
use foundation::{Actor, DateTime, Result, TenantId};
use tenants::Placement;

use crate::events::{Change, ResourceChanged};
use crate::plan::{Arrival, StaleCopy};
use crate::{
    Action, Definition, Progress, Provisioning, Resource, ResourcePlan, ResourceStatus, Role,
    operation, store,
};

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
    /// Gives a new tenant each resource of `tier`. A row that exists keeps its placement, whatever
    /// the config says by now.
    pub async fn provision(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        fresh: bool,
    ) -> Result<Progress> {
        let existing = store::of_tenant(tx, tenant).await?;
        let mut rows = Vec::new();
        for (name, &placement) in &self.tiers.get(tier)?.resources {
            let row = existing.iter().find(|row| row.name == *name && row.role == Role::Current);
            rows.push(match row {
                Some(row) => row.clone(),
                None => {
                    self.definition(name)?.row_for(tenant, tier, placement, Role::Current, tx.now())
                }
            });
        }
        self.provide_all(tx, rows, fresh).await
    }

    /// Makes or brings back, as incoming rows, what a tier change's plan has and the tenant lacks.
    pub async fn provision_incoming(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        plan: &ResourcePlan,
        fresh: bool,
    ) -> Result<Progress> {
        let existing = store::of_tenant(tx, tenant).await?;
        let mut rows = Vec::new();
        let mut purging = Progress::Done;
        for (name, &placement) in &plan.placements {
            let definition = self.definition(name)?;
            let named = || existing.iter().filter(|row| row.name == *name);
            let incoming: Vec<_> = named().filter(|row| row.role == Role::Incoming).collect();
            let kept = named().find(|row| row.role == Role::Current && row.placement == placement);
            if !incoming.is_empty() {
                rows.extend(incoming.into_iter().cloned());
                continue;
            } else if let Some(kept) = kept {
                rows.push(kept.clone());
                continue;
            }
            let arrival = Arrival::of(definition, placement, &existing);
            if plan.revives.contains(name) && arrival.revived.is_none() {
                let cause = format!("{name}: its retained copy was purged before it could be used");
                return Ok(Progress::Failed { cause });
            }
            let mut reopened: Vec<Resource> = arrival.revived.into_iter().cloned().collect();
            match arrival.stale_copy {
                Some(StaleCopy::Overwritten(share)) => reopened.push(share.clone()),
                Some(StaleCopy::Purged(share)) => {
                    let mut share = share.clone();
                    let begun = share.is_leaving();
                    let part = operation::pursue(tx, &mut share, Action::Deprovision, begun, fresh)
                        .await?;
                    purging = purging.and(part);
                    continue;
                }
                Some(StaleCopy::InTheWay(share)) => {
                    let cause = format!("{name}: {}", StaleCopy::obstacle(share));
                    return Ok(Progress::Failed { cause });
                }
                None => {}
            }
            if reopened.iter().all(|row| row.placement != placement) {
                rows.push(definition.row_for(tenant, tier, placement, Role::Incoming, tx.now()));
            }
            for mut row in reopened {
                row.role = Role::Incoming;
                row.tier = Some(tier.to_owned());
                rows.push(row);
            }
        }
        if !purging.is_done() {
            return Ok(purging);
        }
        self.provide_all(tx, rows, fresh).await
    }

    /// Works on each row once those that it depends on are ready.
    async fn provide_all(&self, tx: &mut Tx, rows: Vec<Resource>, fresh: bool) -> Result<Progress> {
        let mut progress = Progress::Done;
        let mut unfinished = Vec::new();
        for definition in self.definitions.iter() {
            let can_start = !definition.config.depends_on.iter().any(|n| unfinished.contains(&n));
            for row in rows.iter().filter(|row| row.name == definition.name) {
                let is_reopened = row.retained_because.is_some();
                let part = if row.is_usable() && !is_reopened {
                    Progress::Done
                } else if !can_start {
                    store::save(tx, row).await?;
                    Progress::Waiting
                } else if is_reopened {
                    let begun = matches!(row.action, Action::Reopen | Action::Move);
                    operation::pursue(tx, &mut row.clone(), Action::Reopen, begun, fresh).await?
                } else {
                    self.provide(tx, definition, row.clone(), fresh).await?
                };
                if !part.is_done() {
                    unfinished.push(&definition.name);
                }
                progress = progress.and(part);
            }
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
            // A new tenant's place in a pool is only this row. One that returns may be blocked.
            if definition.follows_pool(&row) && row.role == Role::Current {
                row.version = pool.version;
                row.attempts = 1;
                row.make_ready(tx.now());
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
}
