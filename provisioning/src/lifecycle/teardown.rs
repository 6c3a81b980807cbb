//! Taking resources from a tenant: closing those that are retained, and destroying the others.
//!
//! These functions are called like those of [`crate::tenancy`].

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::{DateTime, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;

use crate::{
    Action, DriverKind, Progress, Provisioning, Resource, ResourceId, ResourcePlan, ResourceStatus,
    RetentionReason, Role, operation, retention, store,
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

/// A resource that was taken out of use, and kept.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Retained {
    pub id: ResourceId,
    pub name: String,
    pub placement: Placement,
    /// When it was due to be destroyed. Without a time, it is kept until it is purged.
    pub remove_at: Option<DateTime>,
}

/// How far a teardown has come, and what this call has finished.
pub struct Teardown {
    pub progress: Progress,
    pub removed: Vec<Removed>,
    pub retained: Vec<Retained>,
}

/// What deleting a tenant with these resources destroys, in words.
pub fn describe_belongings(resources: &[Resource]) -> String {
    let own = resources.iter().filter(|row| !row.is_foreign);
    let mut names: Vec<_> = own.map(|row| row.name.as_str()).collect();
    names.sort_unstable();
    names.dedup();
    if names.is_empty() {
        return "its users".to_owned();
    }
    let has_retained = resources.iter().any(Resource::is_retained);
    let copies = if has_retained { " (retained copies too)" } else { "" };
    format!("its users and its data in {}{copies}", names.join(", "))
}

impl Provisioning {
    /// Destroys everything that the tenant has, retained copies included.
    pub async fn remove_all(&self, tx: &mut Tx, tenant: TenantId, fresh: bool) -> Result<Teardown> {
        let mut rows = store::of_tenant(tx, tenant).await?;
        // Without a reason, a retained row stays in the registry until it is on the receipt.
        for row in rows.iter_mut().filter(|row| row.retained_because.is_some()) {
            row.retained_because = None;
            row.remove_at = None;
            store::save(tx, row).await?;
        }
        self.tear_down(tx, rows, Vec::new(), fresh).await
    }

    /// Undoes the making of the tenant's resources in these `roles`. What was retained before, or
    /// may have gone live after a backup, is retained.
    pub async fn abandon(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        roles: &[Role],
        fresh: bool,
    ) -> Result<Teardown> {
        let mut to_destroy = Vec::new();
        let mut to_keep = Vec::new();
        for mut row in store::of_tenant(tx, tenant).await? {
            if !roles.contains(&row.role) {
                continue;
            }
            let was_never_joined = row.is_share() && row.has_witness() && row.version.is_none();
            let may_be_live = row.keep_if_undone && row.status != ResourceStatus::Pending;
            if row.is_leaving() {
                to_destroy.push(row);
            } else if was_never_joined && row.is_busy() {
                return Ok(Teardown::unfinished(Progress::Waiting));
            } else if was_never_joined {
                // Any rows of the tenant in that pool are not of this workflow's making.
                store::delete(tx, row.id).await?;
            } else if row.retained_because.is_some() || may_be_live {
                row.retained_because.get_or_insert(RetentionReason::Disputed);
                to_keep.push(row);
            } else {
                to_destroy.push(row);
            }
        }
        self.tear_down(tx, to_destroy, to_keep, fresh).await
    }

    /// Retains the tenant's outgoing resources for as long as the plan says.
    pub async fn retire(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        plan: &ResourcePlan,
        fresh: bool,
    ) -> Result<Teardown> {
        let rows = store::of_tenant(tx, tenant).await?;
        let mut to_destroy = Vec::new();
        let mut to_keep = Vec::new();
        for row in rows.iter().filter(|row| row.role == Role::Outgoing) {
            let keep = self.keep_for(&row.name, &rows, plan);
            if keep.is_zero() || row.is_leaving() {
                to_destroy.push(row.clone());
                continue;
            }
            let has_moved =
                rows.iter().any(|new| new.name == row.name && new.role == Role::Current);
            let reason = if has_moved { RetentionReason::Moved } else { RetentionReason::Removed };
            let remove_at = Some(tx.now() + keep);
            to_keep.push(Resource { retained_because: Some(reason), remove_at, ..row.clone() });
        }
        self.tear_down(tx, to_destroy, to_keep, fresh).await
    }

    /// An outgoing resource is kept at least as long as the outgoing ones that depend on it.
    fn keep_for(&self, name: &str, rows: &[Resource], plan: &ResourcePlan) -> TimeDelta {
        let own = plan.keep_removed.get(name).map_or(TimeDelta::zero(), |keep| keep.0);
        let outgoing = rows.iter().filter(|row| row.role == Role::Outgoing);
        let dependents = outgoing.filter(|row| self.depends_on(row, name));
        dependents.map(|row| self.keep_for(&row.name, rows, plan)).fold(own, TimeDelta::max)
    }

    pub(crate) fn depends_on(&self, row: &Resource, name: &str) -> bool {
        let definition = self.definition(&row.name);
        definition.is_ok_and(|of| of.config.depends_on.iter().any(|needed| needed == name))
    }

    /// Destroys first, since a script that removes its resource may still write to what it needs.
    async fn tear_down(
        &self,
        tx: &mut Tx,
        to_destroy: Vec<Resource>,
        mut to_keep: Vec<Resource>,
        fresh: bool,
    ) -> Result<Teardown> {
        let mut teardown = self.destroy(tx, to_destroy, fresh).await?;
        if !teardown.progress.is_done() {
            return Ok(teardown);
        }
        for row in &mut to_keep {
            let begun = row.action == Action::Close;
            let part = operation::pursue(tx, row, Action::Close, begun, fresh).await?;
            teardown.progress = teardown.progress.and(part);
        }
        if teardown.progress.is_done() {
            for mut row in to_keep {
                retention::retain(tx, &mut row).await?;
                let Resource { id, name, placement, remove_at, .. } = row;
                teardown.retained.push(Retained { id, name, placement, remove_at });
            }
        }
        Ok(teardown)
    }

    /// Removes each row before those it depends on. When all are gone, they leave the registry.
    async fn destroy(&self, tx: &mut Tx, all: Vec<Resource>, fresh: bool) -> Result<Teardown> {
        let mut rows = Vec::new();
        for row in all {
            if row.status == ResourceStatus::Pending {
                store::delete(tx, row.id).await?;
            } else {
                rows.push(row);
            }
        }
        let standing: Vec<_> = rows.iter().filter(|row| !row.is_gone()).cloned().collect();
        let is_needed =
            |row: &Resource| standing.iter().any(|other| self.depends_on(other, &row.name));
        // Databases go before scripts, because only they can tell that the registry is out of date.
        let databases_go_first = standing.iter().any(|row| row.has_witness() && !is_needed(row));
        let mut progress = Progress::Done;
        for row in &mut rows {
            let begun = row.is_leaving();
            let waits = is_needed(row) || (databases_go_first && row.driver.is_custom() && !begun);
            if !waits {
                let part = operation::pursue(tx, row, Action::Deprovision, begun, fresh).await?;
                progress = progress.and(part);
            }
        }
        let mut teardown = Teardown::unfinished(progress);
        if teardown.progress.is_done() {
            for row in rows {
                store::delete(tx, row.id).await?;
                teardown.removed.push(Removed {
                    id: row.id,
                    name: row.name,
                    driver: row.driver,
                    placement: row.placement,
                    verified: row.status == ResourceStatus::Removed,
                    removed_at: row.finished_at,
                });
            }
        }
        Ok(teardown)
    }
}

impl Teardown {
    fn unfinished(progress: Progress) -> Self {
        Self { progress, removed: Vec::new(), retained: Vec::new() }
    }
}
