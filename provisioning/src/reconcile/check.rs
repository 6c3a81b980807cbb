//! The job that asks a driver whether one resource exists. It leaves the registry row alone.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::{Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Finding, FindingKind, ReconciliationId, store, survey};
use crate::calls::{self, Called};
use crate::{Action, Provisioning, Resource, ResourceId, Role, operation, retention};

#[derive(Serialize, Deserialize)]
pub struct Inspect {
    reconciliation: ReconciliationId,
    resource: ResourceId,
    tenant: Option<TenantId>,
    call: Uuid,
}

impl Inspect {
    pub fn of(reconciliation: ReconciliationId, row: &Resource) -> Self {
        Self { reconciliation, resource: row.id, tenant: row.tenant_id, call: Uuid::new_v4() }
    }
}

impl Job for Inspect {
    const KIND: &'static str = "reconciliation.inspect";

    fn lane(&self) -> Lane {
        operation::lane_of(self.tenant)
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }

    /// The same as an operation's, so that the two never overlap.
    fn ordering_key(&self) -> Option<String> {
        Some(self.resource.to_string())
    }
}

pub async fn inspect(
    provisioning: Provisioning,
    job: Inspect,
    lease: Lease,
) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let mut checked = None;
    let mut unchecked = None;
    let row = crate::store::find(db, job.resource).await?.filter(Resource::is_usable);
    // For a share, this job has only waited for a repair that was under way.
    if let Some(row) = row.filter(|row| provisioning.can_check(row))
        && !store::has_diverged(db, job.reconciliation, row.tenant_id, Some(row.id)).await?
    {
        match provisioning.call(&row, Action::Check, job.call).await? {
            Called::Ended(outcome) => checked = Some((row, outcome.map(|report| report.exists))),
            Called::NotYet(wait) => {
                // A run that a backup has left open may hold it up for as long as its timeout.
                let ends = calls::other_call_ends(&provisioning.cx, row.id, job.call).await?;
                let ends = ends.ok_or(wait)?.format("%Y-%m-%d %H:%M UTC");
                let detail = format!(
                    "it cannot be checked before {ends}, as an earlier run may still be going"
                );
                unchecked = Some(Finding::about(FindingKind::Unknown, &row, detail));
            }
        }
    }

    let mut tx = db.begin().await?;
    let mut reconciliation = store::lock(&mut tx, job.reconciliation).await?;
    if let Some((row, exists)) = checked {
        reconciliation.checked += 1;
        let finding = match exists {
            Ok(Some(true)) => None,
            Ok(None) => {
                reconciliation.unanswered += 1;
                None
            }
            Ok(Some(false)) => {
                let mut finding = Finding::about(FindingKind::Missing, &row, missing(&row));
                // An empty stand-in for a copy that the tenant has left would pass for its data.
                let is_left = matches!(row.role, Role::Outgoing | Role::Retained);
                if reconciliation.repairs.recreate_missing && !is_left {
                    finding.repaired = recreate(&mut tx, &row).await?;
                }
                Some(finding)
            }
            Err(failure) => Some(Finding::about(FindingKind::Unknown, &row, failure.cause)),
        };
        if let Some(finding) = finding {
            store::add(&mut tx, job.reconciliation, &finding).await?;
        }
        calls::close(&mut tx, row.id).await?;
    }
    if let Some(finding) = unchecked {
        store::add(&mut tx, job.reconciliation, &finding).await?;
    }
    reconciliation.outstanding -= 1;
    survey::go_on(&mut tx, reconciliation).await?;
    lease.commit(tx, None).await
}

fn missing(row: &Resource) -> String {
    let placement = row.placement;
    if row.is_retained() {
        let purge = format!("`tenantry resource purge {}`", row.id);
        return format!("its retained {placement} does not exist; {purge} takes it off the list");
    }
    if row.role == Role::Outgoing {
        return format!(
            "the {placement} that it is leaving no longer exists, and is not made again"
        );
    }
    format!("its {placement} is in the registry, but does not exist")
}

/// Has the resource made again, empty. Gives false if it is busy.
pub async fn recreate(tx: &mut Tx, row: &Resource) -> Result<bool> {
    let locked = crate::store::lock_with_tenant(tx, row).await?;
    let Some(mut row) = locked.filter(|row| row.is_usable() && !row.is_busy()) else {
        return Ok(false);
    };
    retention::keep_stale_copies(tx, &row).await?;
    operation::start(tx, &mut row, Action::Provision).await?;
    Ok(true)
}

impl Provisioning {
    /// Whether its driver can say that it exists. A share exists as long as its pool does.
    pub(super) fn can_check(&self, row: &Resource) -> bool {
        let is_database_share = row.is_share() && !row.driver.is_custom();
        !is_database_share && self.definition(&row.name).is_ok_and(|of| !of.follows_pool(row))
    }
}
