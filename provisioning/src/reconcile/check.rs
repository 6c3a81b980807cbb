//! The job that asks a driver whether one resource exists, for a reconciliation.
//!
//! The check is not an operation: it does not change the resource's status in the registry.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::{Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Finding, FindingKind, Reconciliation, ReconciliationId, scan, store};
use crate::lifecycle::calls::{self, CallOutcome};
use crate::lifecycle::{operation, retention};
use crate::{Action, Provisioning, Resource, ResourceId, Role, registry};

#[derive(Serialize, Deserialize)]
pub struct CheckResource {
    reconciliation: ReconciliationId,
    resource: ResourceId,
    tenant: Option<TenantId>,
    /// The id of the driver's call, which stays the same when the job is retried.
    call: Uuid,
}

impl CheckResource {
    pub fn new(reconciliation: ReconciliationId, row: &Resource) -> Self {
        Self { reconciliation, resource: row.id, tenant: row.tenant_id, call: Uuid::new_v4() }
    }
}

impl Job for CheckResource {
    const KIND: &'static str = "reconciliation.inspect";

    fn lane(&self) -> Lane {
        operation::lane_of(self.tenant)
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }

    /// The resource's operations have the same key, so a check never overlaps with one.
    fn ordering_key(&self) -> Option<String> {
        Some(self.resource.to_string())
    }
}

enum CheckOutcome {
    /// The resource needs no check, or must not have one.
    Skipped,
    /// An earlier call for the resource may still be running, so the driver was not called.
    Blocked(Finding),
    /// The driver was called.
    Checked(Box<Resource>, Existence),
}

/// What a driver has said about a resource.
enum Existence {
    Exists,
    Missing,
    /// The provisioner's answer did not say whether the resource exists.
    Unanswered,
    CheckFailed(Failure),
}

/// Runs a [`CheckResource`] job. The last check of a batch also advances the reconciliation.
pub async fn check_resource(
    provisioning: Provisioning,
    job: CheckResource,
    lease: Lease,
) -> Result<(), Failure> {
    let outcome = ask_driver(&provisioning, &job).await?;

    let mut tx = provisioning.cx.db.begin().await?;
    let mut reconciliation = store::lock(&mut tx, job.reconciliation).await?;
    match outcome {
        CheckOutcome::Skipped => {}
        CheckOutcome::Blocked(finding) => {
            store::insert_finding(&mut tx, job.reconciliation, &finding).await?;
        }
        CheckOutcome::Checked(row, existence) => {
            record_check(&mut tx, &mut reconciliation, &row, existence).await?;
            calls::close(&mut tx, row.id).await?;
        }
    }
    reconciliation.outstanding -= 1;
    scan::save_and_advance(&mut tx, reconciliation).await?;
    lease.complete(tx).await
}

async fn ask_driver(
    provisioning: &Provisioning,
    job: &CheckResource,
) -> Result<CheckOutcome, Failure> {
    let db = &provisioning.cx.db;
    let Some(row) = registry::store::find(db, job.resource).await? else {
        return Ok(CheckOutcome::Skipped);
    };
    // A row that cannot be checked has this job only so that the reconciliation waits for the
    // row's repair.
    if !row.is_usable() || !provisioning.can_check(&row) {
        return Ok(CheckOutcome::Skipped);
    }
    if store::has_diverged(db, job.reconciliation, row.tenant_id, Some(row.id)).await? {
        return Ok(CheckOutcome::Skipped);
    }

    let existence = match provisioning.call_driver(&row, Action::Check, job.call).await? {
        CallOutcome::Succeeded(report) => match report.exists {
            Some(true) => Existence::Exists,
            Some(false) => Existence::Missing,
            None => Existence::Unanswered,
        },
        CallOutcome::Failed(failure) => Existence::CheckFailed(failure),
        CallOutcome::Pending(wait) => {
            // The job waits for its own call, but not for another. A restored backup can contain
            // an open call that would delay the reconciliation until that call's deadline.
            let deadline =
                calls::deadline_of_other_call(&provisioning.cx, row.id, job.call).await?;
            let Some(deadline) = deadline else { return Err(wait) };

            let deadline = deadline.format("%Y-%m-%d %H:%M UTC");
            let detail = format!(
                "it cannot be checked before {deadline}, as an earlier run may still be going"
            );
            return Ok(CheckOutcome::Blocked(Finding::about(FindingKind::Unknown, &row, detail)));
        }
    };
    Ok(CheckOutcome::Checked(Box::new(row), existence))
}

/// Counts the check, stores its finding if it has one, and starts the repair if one was requested.
async fn record_check(
    tx: &mut Tx,
    reconciliation: &mut Reconciliation,
    row: &Resource,
    existence: Existence,
) -> Result<()> {
    reconciliation.checked += 1;
    let finding = match existence {
        Existence::Exists => return Ok(()),
        Existence::Unanswered => {
            reconciliation.unanswered += 1;
            return Ok(());
        }
        Existence::Missing => {
            let mut finding = Finding::about(FindingKind::Missing, row, describe_missing(row));
            // A copy that the tenant has left is not created again. The empty replacement could
            // later be mistaken for the tenant's data.
            let is_out_of_use = matches!(row.role, Role::Outgoing | Role::Retained);
            if reconciliation.repairs.recreate_missing && !is_out_of_use {
                finding.repaired = recreate(tx, row).await?;
            }
            finding
        }
        Existence::CheckFailed(failure) => Finding::about(FindingKind::Unknown, row, failure.cause),
    };
    store::insert_finding(tx, reconciliation.id, &finding).await
}

fn describe_missing(row: &Resource) -> String {
    let placement = row.placement;
    match row.role {
        Role::Retained => {
            let purge = format!("`tenantry resource purge {}`", row.id);
            format!("its retained {placement} does not exist; {purge} takes it off the list")
        }
        Role::Outgoing => {
            format!("the {placement} that it is leaving no longer exists, and is not made again")
        }
        Role::Current | Role::Incoming => {
            format!("its {placement} is in the registry, but does not exist")
        }
    }
}

/// Starts creating a lost resource again, empty. Returns false if the resource is busy, or is no
/// longer in use.
pub async fn recreate(tx: &mut Tx, row: &Resource) -> Result<bool> {
    let locked = registry::store::lock_with_tenant(tx, row).await?;
    let Some(mut row) = locked.filter(|row| row.is_usable() && !row.is_busy()) else {
        return Ok(false);
    };
    retention::keep_stale_copies(tx, &row).await?;
    operation::start(tx, &mut row, Action::Provision).await?;
    Ok(true)
}

impl Provisioning {
    /// Whether `row`'s driver can say that it exists.
    ///
    /// A tenant's share of a pool exists as long as the pool does, so it is not checked. The
    /// exception is a share of a provisioner with `per_tenant`, which creates something for it.
    pub(super) fn can_check(&self, row: &Resource) -> bool {
        let Ok(definition) = self.definition(&row.name) else { return false };
        let is_database_share = row.is_pool_share() && !row.driver.is_custom();
        !is_database_share && !definition.inherits_from_pool(row)
    }
}
