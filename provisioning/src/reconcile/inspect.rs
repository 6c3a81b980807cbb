//! The job that asks a driver whether one resource exists. It leaves the registry row alone.

use foundation::TenantId;
use foundation::outbox::{Failure, Job, Lane, Lease};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Finding, FindingKind, ReconciliationId, store, survey};
use crate::calls::{self, Called};
use crate::{Action, Provisioning, Resource, ResourceId, operation};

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
    if let Some(row) = crate::store::find(db, job.resource).await?.filter(Resource::is_usable) {
        match provisioning.call(&row, Action::Check, job.call).await? {
            Called::Ended(outcome) => checked = Some((row, outcome.map(|report| report.exists))),
            Called::NotYet(wait) => return Err(wait),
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
                let detail =
                    format!("its {} is in the registry, but does not exist", row.placement);
                let mut finding = Finding::about(FindingKind::Missing, &row, detail);
                if reconciliation.repairs.recreate_missing
                    && let Some(mut row) = crate::store::lock_with_tenant(&mut tx, &row).await?
                    && (row.is_usable() && !row.is_busy())
                {
                    operation::start(&mut tx, &mut row, Action::Provision).await?;
                    finding.repaired = true;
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
    reconciliation.outstanding -= 1;
    survey::go_on(&mut tx, reconciliation).await?;
    lease.commit(tx, None).await
}
