//! The middle of a tier change: moving a tenant's data, and switching to the new instances.
//!
//! A tier change calls these functions in order:
//!
//! 1. `provision_incoming` (in `provision`) creates the new instances with the role `incoming`.
//! 2. [`Provisioning::move_data`] blocks writes to the old instances, and copies their data.
//! 3. [`Provisioning::switch`] makes the new instances `current` and the old ones `outgoing`.
//! 4. [`Provisioning::refresh`] tells the provisioners of unchanged resources about the new tier.
//! 5. `retire_outgoing` (in `teardown`) keeps the old instances for a while, or destroys them.
//!
//! # Invariants
//!
//! **The copy that the application uses is never stale.** Writes to the old instance stay blocked
//! from the start of the copy onwards. The application is given the new instance only by the
//! switch, which changes all of the tenant's rows in one transaction. Before the switch,
//! [`Provisioning::abort_move`] can allow writes to the old instance again, and nothing is lost.
//! `drivers::database::moves` explains how one copy is made and verified.
//!
//! **The config does not decide which copy is live.** An operator may edit the config while a tier
//! change runs. So these functions choose instances from the registry's rows and the workflow's
//! stored plan, and use the config only for the drivers and their order.

use foundation::db::Tx;
use foundation::{DateTime, Result, TenantId};

use super::operation::ensure_action;
use super::stamping;
use crate::registry::store;
use crate::{Action, Progress, Provisioning, Resource, ResourcePlan, Role};

/// An incoming instance, and the instance that its data is copied from.
#[derive(Clone)]
struct Move {
    source: Resource,
    target: Resource,
}

impl Provisioning {
    /// Copies the tenant's data into each incoming instance, in dependency order. Writes to the
    /// sources stay blocked afterwards.
    pub async fn move_data(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        retry_failed: bool,
    ) -> Result<Progress> {
        let moves = find_moves(tx, tenant).await?;
        // The loop below would skip a resource that has left the config, and report it as moved.
        for Move { source, .. } in &moves {
            self.definition(&source.name)?;
        }

        let mut progress = Progress::Done;
        let mut unfinished = Vec::new();
        for definition in self.definitions.iter() {
            let found = moves.iter().find(|found| found.source.name == definition.name);
            let Some(Move { source, mut target }) = found.cloned() else { continue };

            let has_started = target.action == Action::Move;
            // The source is busy if a rollout was updating it when the tier change began.
            let must_wait = source.is_busy()
                || definition.config.depends_on.iter().any(|name| unfinished.contains(&name));
            let row_progress = if !has_started && must_wait {
                Progress::Waiting
            } else {
                ensure_action(tx, &mut target, Action::Move, has_started, retry_failed).await?
            };

            if !row_progress.is_done() {
                unfinished.push(&definition.name);
            }
            progress = progress.combine(row_progress);
        }
        Ok(progress)
    }

    /// Allows writes again to the instances that [`Self::move_data`] has blocked.
    pub async fn abort_move(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        retry_failed: bool,
    ) -> Result<Progress> {
        let mut progress = Progress::Done;
        for Move { mut source, target } in find_moves(tx, tenant).await? {
            // A `restore` from before this move began belongs to an earlier attempt.
            let has_started =
                source.action == Action::Restore && source.started_at >= target.started_at;
            let row_progress = match target.action {
                // A move that is still running could block the source again.
                Action::Move if target.is_busy() => Progress::Waiting,
                Action::Move if source.role == Role::Current => {
                    ensure_action(tx, &mut source, Action::Restore, has_started, retry_failed)
                        .await?
                }
                _ => Progress::Done,
            };
            progress = progress.combine(row_progress);
        }
        Ok(progress)
    }

    /// Puts the incoming instances into use.
    ///
    /// The sources of the moves, and the resources that the plan does not have, become outgoing.
    pub async fn switch(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        plan: &ResourcePlan,
    ) -> Result<()> {
        let moves = find_moves(tx, tenant).await?;
        for mut row in store::of_tenant(tx, tenant).await? {
            let is_replaced = moves.iter().any(|found| found.source.id == row.id);
            let is_used_afterwards = match row.role {
                Role::Incoming => !is_replaced,
                Role::Current => !is_replaced && plan.placements.contains_key(&row.name),
                Role::Outgoing | Role::Retained => continue,
            };

            // This also clears the retention fields of a revived copy that becomes outgoing.
            row.make_current();
            if is_used_afterwards {
                row.tier = Some(tier.to_owned());
                stamping::request(tx, &mut row).await?;
            } else {
                row.role = Role::Outgoing;
            }
            store::save(tx, &row).await?;
        }
        Ok(())
    }

    /// Calls the provisioner of each `command` or `webhook` resource that the tenant has kept, so
    /// that it learns the new tier and the new outputs of its dependencies.
    ///
    /// A resource was kept if it was created before `change_began`.
    pub async fn refresh(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        change_began: DateTime,
        retry_failed: bool,
    ) -> Result<Progress> {
        let rows = store::of_tenant(tx, tenant).await?;
        let mut progress = Progress::Done;
        let mut unfinished = Vec::new();
        for definition in self.definitions.iter() {
            if !definition.config.driver.is_custom() {
                continue;
            }
            let kept = rows.iter().find(|row| {
                row.name == definition.name
                    && row.role == Role::Current
                    && row.created_at < change_began
            });
            let Some(mut row) = kept.cloned() else { continue };
            if definition.inherits_from_pool(&row) {
                continue;
            }

            let has_started = row.action == Action::Refresh && row.started_at >= Some(change_began);
            let waits_for_dependency =
                definition.config.depends_on.iter().any(|name| unfinished.contains(&name));
            let row_progress = if waits_for_dependency || (!has_started && row.is_busy()) {
                Progress::Waiting
            } else {
                ensure_action(tx, &mut row, Action::Refresh, has_started, retry_failed).await?
            };

            if !row_progress.is_done() {
                unfinished.push(&definition.name);
            }
            progress = progress.combine(row_progress);
        }
        Ok(progress)
    }
}

async fn find_moves(tx: &Tx, tenant: TenantId) -> Result<Vec<Move>> {
    let rows = store::of_tenant(tx, tenant).await?;
    let mut moves = Vec::new();
    for target in &rows {
        if let Some(source) = target.move_source(&rows) {
            moves.push(Move { source: source.clone(), target: target.clone() });
        }
    }
    Ok(moves)
}
