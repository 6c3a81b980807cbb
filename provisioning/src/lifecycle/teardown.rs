//! Takes resources away from a tenant, after a tier change, a rollback or an offboarding.
//!
//! Each resource is either destroyed or retained, which means closed to writes and kept with its
//! data. The parent module explains how workflows call these functions.

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::{DateTime, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;

use super::operation::ensure_action;
use super::retention;
use crate::registry::store;
use crate::{
    Action, DriverKind, Progress, Provisioning, Resource, ResourceId, ResourcePlan, ResourceStatus,
    RetentionReason, Role,
};

/// A resource that was destroyed.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Removed)]
pub struct RemovedResource {
    pub id: ResourceId,
    pub name: String,
    pub driver: DriverKind,
    pub placement: Placement,
    /// True if the driver confirmed that the resource is gone. False if its provisioner's `check`
    /// did not say whether it still exists.
    pub verified: bool,
    pub removed_at: Option<DateTime>,
}

/// A resource that was taken out of use, and kept with its data.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Retained)]
pub struct RetainedResource {
    pub id: ResourceId,
    pub name: String,
    pub placement: Placement,
    /// When the resource was due to be destroyed. If null, it is kept until it is purged.
    pub remove_at: Option<DateTime>,
}

/// How far a teardown has come, and which resources this call has finished with.
pub struct Teardown {
    pub progress: Progress,
    pub removed: Vec<RemovedResource>,
    pub retained: Vec<RetainedResource>,
}

impl Teardown {
    fn new(progress: Progress) -> Self {
        Self { progress, removed: Vec::new(), retained: Vec::new() }
    }
}

/// Describes what deleting a tenant with these resources destroys, for a confirmation prompt.
/// An example is "its users and its data in files, orders".
pub fn describe_tenant_data(resources: &[Resource]) -> String {
    let mut names: Vec<_> =
        resources.iter().filter(|row| !row.is_foreign).map(|row| row.name.as_str()).collect();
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
    /// Destroys everything that the tenant has, including its retained copies.
    pub async fn remove_all(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        retry_failed: bool,
    ) -> Result<Teardown> {
        let mut rows = store::of_tenant(tx, tenant).await?;
        // An operation deletes a purged row that has a retention reason. Clearing the reason keeps
        // the row until `destroy` has reported it for the workflow's receipt.
        for row in rows.iter_mut().filter(|row| row.retained_because.is_some()) {
            row.retained_because = None;
            row.remove_at = None;
            store::save(tx, row).await?;
        }
        self.tear_down(tx, rows, Vec::new(), retry_failed).await
    }

    /// Rolls back the provisioning of the tenant's resources that have one of these `roles`.
    ///
    /// New resources are destroyed. A resource is retained instead if it was retained before the
    /// workflow, or if the registry was restored and the resource may have gone live since.
    pub async fn undo_provision(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        roles: &[Role],
        retry_failed: bool,
    ) -> Result<Teardown> {
        let mut to_destroy = Vec::new();
        let mut to_retain = Vec::new();
        for mut row in store::of_tenant(tx, tenant).await? {
            if !roles.contains(&row.role) {
                continue;
            }
            let never_joined_pool =
                row.is_pool_share() && row.has_witness() && row.version.is_none();
            let may_be_live = row.keep_if_undone && row.status != ResourceStatus::Pending;

            if row.is_deprovisioning() {
                to_destroy.push(row);
            } else if never_joined_pool && row.is_busy() {
                return Ok(Teardown::new(Progress::Waiting));
            } else if never_joined_pool {
                // If the pool has rows of this tenant, this workflow did not put them there. So
                // only the registry's row is deleted.
                store::delete(tx, row.id).await?;
            } else if row.retained_because.is_some() || may_be_live {
                row.retained_because.get_or_insert(RetentionReason::Disputed);
                to_retain.push(row);
            } else {
                to_destroy.push(row);
            }
        }
        self.tear_down(tx, to_destroy, to_retain, retry_failed).await
    }

    /// Ends a tier change by retaining the tenant's outgoing resources for as long as the plan
    /// says. A resource whose `keep_removed` is zero is destroyed.
    pub async fn retire_outgoing(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        plan: &ResourcePlan,
        retry_failed: bool,
    ) -> Result<Teardown> {
        let rows = store::of_tenant(tx, tenant).await?;
        let mut to_destroy = Vec::new();
        let mut to_retain = Vec::new();
        for row in rows.iter().filter(|row| row.role == Role::Outgoing) {
            let period = self.retention_period(&row.name, &rows, plan);
            if period.is_zero() || row.is_deprovisioning() {
                to_destroy.push(row.clone());
                continue;
            }

            let has_moved =
                rows.iter().any(|other| other.name == row.name && other.role == Role::Current);
            let reason = if has_moved { RetentionReason::Moved } else { RetentionReason::Removed };
            to_retain.push(Resource {
                retained_because: Some(reason),
                remove_at: Some(tx.now() + period),
                ..row.clone()
            });
        }
        self.tear_down(tx, to_destroy, to_retain, retry_failed).await
    }

    /// How long the outgoing resource `name` is kept. That is its `keep_removed`, but at least as
    /// long as the outgoing resources that depend on it.
    fn retention_period(&self, name: &str, rows: &[Resource], plan: &ResourcePlan) -> TimeDelta {
        let mut period = plan.keep_removed.get(name).map_or(TimeDelta::zero(), |span| span.0);
        for row in rows {
            if row.role == Role::Outgoing && self.depends_on(row, name) {
                period = period.max(self.retention_period(&row.name, rows, plan));
            }
        }
        period
    }

    /// Destroys `to_destroy`, and then closes and retains `to_retain`.
    ///
    /// The order matters. While a script removes its resource, it may still write to a database
    /// that it depends on, so that database must not be closed yet.
    async fn tear_down(
        &self,
        tx: &mut Tx,
        to_destroy: Vec<Resource>,
        mut to_retain: Vec<Resource>,
        retry_failed: bool,
    ) -> Result<Teardown> {
        let mut teardown = self.destroy(tx, to_destroy, retry_failed).await?;
        if !teardown.progress.is_done() {
            return Ok(teardown);
        }

        for row in &mut to_retain {
            let has_started = row.action == Action::Close;
            let row_progress =
                ensure_action(tx, row, Action::Close, has_started, retry_failed).await?;
            teardown.progress = teardown.progress.combine(row_progress);
        }

        if teardown.progress.is_done() {
            for mut row in to_retain {
                retention::retain(tx, &mut row).await?;
                let Resource { id, name, placement, remove_at, .. } = row;
                teardown.retained.push(RetainedResource { id, name, placement, remove_at });
            }
        }
        Ok(teardown)
    }

    /// Deprovisions each resource before the resources that it depends on. Once all are gone,
    /// deletes their rows and reports them as removed.
    async fn destroy(
        &self,
        tx: &mut Tx,
        to_destroy: Vec<Resource>,
        retry_failed: bool,
    ) -> Result<Teardown> {
        let mut rows = Vec::new();
        for row in to_destroy {
            // No driver was ever called for a pending row, so there is nothing to deprovision.
            if row.status == ResourceStatus::Pending {
                store::delete(tx, row.id).await?;
            } else {
                rows.push(row);
            }
        }

        let remaining: Vec<_> = rows.iter().filter(|row| !row.is_gone()).cloned().collect();
        let has_dependent =
            |row: &Resource| remaining.iter().any(|other| self.depends_on(other, &row.name));
        // Databases go before the provisioners' resources. Only a database keeps a witness record
        // of its own history, which can reveal that the registry is out of date and stop the work.
        let databases_go_first =
            remaining.iter().any(|row| row.has_witness() && !has_dependent(row));

        let mut progress = Progress::Done;
        for row in &mut rows {
            let has_started = row.is_deprovisioning();
            let waits_for_databases = databases_go_first && row.driver.is_custom() && !has_started;
            if has_dependent(row) || waits_for_databases {
                continue;
            }
            let row_progress =
                ensure_action(tx, row, Action::Deprovision, has_started, retry_failed).await?;
            progress = progress.combine(row_progress);
        }

        let mut teardown = Teardown::new(progress);
        if teardown.progress.is_done() {
            for row in rows {
                store::delete(tx, row.id).await?;
                teardown.removed.push(RemovedResource {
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
