//! Gives a tenant the resources of its tier, in an onboarding or at the start of a tier change.
//!
//! The parent module explains how workflows call these functions.

use foundation::db::Tx;
use foundation::{Actor, Result, TenantId};

use super::operation::ensure_action;
use super::retained_copies::{ConflictingCopy, RetainedCopies, blocking_copy_obstacle};
use crate::definition::ResourceDefinition;
use crate::events::{ResourceChanged, ResourceEventKind};
use crate::registry::store;
use crate::{Action, Progress, Provisioning, Resource, ResourcePlan, ResourceStatus, Role};

impl Provisioning {
    /// Gives a new tenant each resource of `tier`.
    ///
    /// A row that already exists keeps its placement, even if the config has changed since.
    pub async fn provision(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        retry_failed: bool,
    ) -> Result<Progress> {
        let existing = store::of_tenant(tx, tenant).await?;
        let mut rows = Vec::new();
        for (name, &placement) in &self.tiers.get(tier)?.resources {
            let current =
                existing.iter().find(|row| row.name == *name && row.role == Role::Current);
            let row = match current {
                Some(row) => row.clone(),
                None => {
                    self.definition(name)?.new_row(tenant, tier, placement, Role::Current, tx.now())
                }
            };
            rows.push(row);
        }
        self.provision_rows(tx, rows, retry_failed).await
    }

    /// Prepares the instances that a tier change's plan has and the tenant lacks. They get the role
    /// `incoming`, so the application does not use them yet.
    ///
    /// Each is a new instance, or a retained copy (one that the tenant left earlier) that is
    /// reopened.
    pub async fn provision_incoming(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        plan: &ResourcePlan,
        retry_failed: bool,
    ) -> Result<Progress> {
        let existing = store::of_tenant(tx, tenant).await?;
        let mut rows = Vec::new();
        let mut purge_progress = Progress::Done;
        for (name, &placement) in &plan.placements {
            let definition = self.definition(name)?;
            let copies = || existing.iter().filter(|row| row.name == *name);

            // An earlier call has already chosen the rows for this resource.
            let incoming: Vec<_> = copies().filter(|row| row.role == Role::Incoming).collect();
            if !incoming.is_empty() {
                rows.extend(incoming.into_iter().cloned());
                continue;
            }

            // The tenant already has the resource in this placement.
            let kept = copies().find(|row| row.role == Role::Current && row.placement == placement);
            if let Some(kept) = kept {
                rows.push(kept.clone());
                continue;
            }

            let retained = RetainedCopies::find(definition, placement, &existing);
            if plan.revives.contains(name) && retained.revived.is_none() {
                let cause = format!("{name}: its retained copy was purged before it could be used");
                return Ok(Progress::Failed { cause });
            }
            let mut to_reopen: Vec<Resource> = retained.revived.into_iter().cloned().collect();
            match retained.conflicting {
                Some(ConflictingCopy::Overwrite(copy)) => to_reopen.push(copy.clone()),
                Some(ConflictingCopy::PurgeFirst(copy)) => {
                    let mut copy = copy.clone();
                    let has_started = copy.is_deprovisioning();
                    let copy_progress = ensure_action(
                        tx,
                        &mut copy,
                        Action::Deprovision,
                        has_started,
                        retry_failed,
                    )
                    .await?;
                    purge_progress = purge_progress.combine(copy_progress);
                    continue;
                }
                Some(ConflictingCopy::Blocking(copy)) => {
                    let cause = format!("{name}: {}", blocking_copy_obstacle(copy));
                    return Ok(Progress::Failed { cause });
                }
                None => {}
            }

            if to_reopen.iter().all(|row| row.placement != placement) {
                rows.push(definition.new_row(tenant, tier, placement, Role::Incoming, tx.now()));
            }
            for mut row in to_reopen {
                row.role = Role::Incoming;
                row.tier = Some(tier.to_owned());
                rows.push(row);
            }
        }

        if !purge_progress.is_done() {
            return Ok(purge_progress);
        }
        self.provision_rows(tx, rows, retry_failed).await
    }

    /// Provisions or reopens each row once the resources that it depends on are ready.
    async fn provision_rows(
        &self,
        tx: &mut Tx,
        rows: Vec<Resource>,
        retry_failed: bool,
    ) -> Result<Progress> {
        let mut progress = Progress::Done;
        let mut unfinished = Vec::new();
        for definition in self.definitions.iter() {
            let waits_for_dependency =
                definition.config.depends_on.iter().any(|name| unfinished.contains(&name));

            for row in rows.iter().filter(|row| row.name == definition.name) {
                let was_retained = row.retained_because.is_some();
                let row_progress = if row.is_usable() && !was_retained {
                    Progress::Done
                } else if waits_for_dependency {
                    store::save(tx, row).await?;
                    Progress::Waiting
                } else if was_retained {
                    let has_started = matches!(row.action, Action::Reopen | Action::Move);
                    let mut row = row.clone();
                    ensure_action(tx, &mut row, Action::Reopen, has_started, retry_failed).await?
                } else {
                    self.provision_row(tx, definition, row.clone(), retry_failed).await?
                };

                if !row_progress.is_done() {
                    unfinished.push(&definition.name);
                }
                progress = progress.combine(row_progress);
            }
        }
        Ok(progress)
    }

    async fn provision_row(
        &self,
        tx: &mut Tx,
        definition: &ResourceDefinition,
        mut row: Resource,
        retry_failed: bool,
    ) -> Result<Progress> {
        if row.is_pool_share() && row.status == ResourceStatus::Pending {
            let pool = self.ensure_pool(tx, definition, retry_failed).await?;
            if !pool.is_usable() {
                store::save(tx, &row).await?;
                return Ok(Progress::of(&pool));
            }

            // A new tenant joins a pool through this row alone, with no job. A tenant that comes
            // from another tier needs the driver, because an earlier move out of the pool may have
            // left the tenant's writes blocked there.
            if definition.inherits_from_pool(&row) && row.role == Role::Current {
                row.version = pool.version;
                row.attempts = 1;
                row.make_ready(tx.now());
                store::save(tx, &row).await?;
                let event = ResourceChanged::new(ResourceEventKind::JoinedPool, &row);
                tx.record(&Actor::System, event).await?;
                return Ok(Progress::Done);
            }
        }

        let has_started = row.status != ResourceStatus::Pending;
        ensure_action(tx, &mut row, Action::Provision, has_started, retry_failed).await
    }
}
