//! A tier change as provisioning sees it: moving the data, and the switch.
//!
//! These functions are called like those of [`crate::tenancy`]. They go by the registry's rows and
//! the workflow's stored plan. The config may have been edited since the change began, so it never
//! decides which copy is the live one.

use foundation::db::Tx;
use foundation::{DateTime, Result, TenantId};

use crate::{
    Action, Definition, Progress, Provisioning, Resource, ResourcePlan, Role, operation, stamping,
    store,
};

impl Provisioning {
    /// Fills each incoming resource from the one that it replaces, whose writes stay blocked.
    pub async fn move_data(&self, tx: &mut Tx, tenant: TenantId, fresh: bool) -> Result<Progress> {
        let pairs = pairs(tx, tenant).await?;
        for (source, _) in &pairs {
            self.definition(&source.name)?;
        }
        let mut progress = Progress::Done;
        let mut unfinished = Vec::new();
        for Definition { name, config, .. } in self.definitions.iter() {
            let Some((old, mut new)) = pairs.iter().find(|(old, _)| old.name == *name).cloned()
            else {
                continue;
            };
            let begun = new.action == Action::Move;
            // A rollout may have been updating the old one when the change began.
            let waits =
                old.is_busy() || config.depends_on.iter().any(|name| unfinished.contains(&name));
            let part = match !begun && waits {
                true => Progress::Waiting,
                false => operation::pursue(tx, &mut new, Action::Move, begun, fresh).await?,
            };
            unfinished.extend((!part.is_done()).then_some(name));
            progress = progress.and(part);
        }
        Ok(progress)
    }

    /// Lifts the write blocks that [`Self::move_data`] has set.
    pub async fn abort_move(&self, tx: &mut Tx, tenant: TenantId, fresh: bool) -> Result<Progress> {
        let mut progress = Progress::Done;
        for (mut old, new) in pairs(tx, tenant).await? {
            let begun = old.action == Action::Restore && old.started_at >= new.started_at;
            progress = progress.and(match new.action {
                // A move that is still running would block it again.
                Action::Move if new.is_busy() => Progress::Waiting,
                Action::Move if old.role == Role::Current => {
                    operation::pursue(tx, &mut old, Action::Restore, begun, fresh).await?
                }
                _ => Progress::Done,
            });
        }
        Ok(progress)
    }

    /// Puts the incoming resources into use. Those that they were filled from, and those that the
    /// plan lacks, become outgoing.
    pub async fn switch(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        plan: &ResourcePlan,
    ) -> Result<()> {
        let pairs = pairs(tx, tenant).await?;
        for mut row in store::of_tenant(tx, tenant).await? {
            let is_replaced = pairs.iter().any(|(source, _)| source.id == row.id);
            let stays = match row.role {
                Role::Incoming => !is_replaced,
                Role::Current => !is_replaced && plan.placements.contains_key(&row.name),
                Role::Outgoing | Role::Retained => continue,
            };
            row.make_current();
            if stays {
                row.tier = Some(tier.to_owned());
                stamping::request(tx, &mut row).await?;
            } else {
                row.role = Role::Outgoing;
            }
            store::save(tx, &row).await?;
        }
        Ok(())
    }

    /// Tells the provisioners of the resources from before `change_began` what has changed.
    pub async fn refresh(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        change_began: DateTime,
        fresh: bool,
    ) -> Result<Progress> {
        let rows = store::of_tenant(tx, tenant).await?;
        let (mut progress, mut unfinished) = (Progress::Done, Vec::new());
        for definition in self.definitions.iter().filter(|d| d.config.driver.is_custom()) {
            let is_kept = |row: &&Resource| {
                row.name == definition.name
                    && row.role == Role::Current
                    && row.created_at < change_began
            };
            let row = rows.iter().find(is_kept).filter(|row| !definition.follows_pool(row));
            let Some(mut row) = row.cloned() else { continue };
            let begun = row.action == Action::Refresh && row.started_at >= Some(change_began);
            let waits = definition.config.depends_on.iter().any(|name| unfinished.contains(&name));
            let part = match waits || (!begun && row.is_busy()) {
                true => Progress::Waiting,
                false => operation::pursue(tx, &mut row, Action::Refresh, begun, fresh).await?,
            };
            unfinished.extend((!part.is_done()).then_some(&definition.name));
            progress = progress.and(part);
        }
        Ok(progress)
    }
}

/// Each resource that an incoming one is filled from, with that one.
async fn pairs(tx: &Tx, tenant: TenantId) -> Result<Vec<(Resource, Resource)>> {
    let rows = store::of_tenant(tx, tenant).await?;
    let pair = |new: &Resource| Some((new.source_among(&rows)?.clone(), new.clone()));
    Ok(rows.iter().filter_map(pair).collect())
}
