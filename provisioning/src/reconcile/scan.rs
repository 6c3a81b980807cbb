//! The job that takes a reconciliation through one batch of tenants.
//!
//! It stores the findings that need no driver, and queues a check for each resource of the batch.
//! The last of those checks queues the next batch, or finishes the reconciliation.
//!
//! After a restore from a backup, the installation is *held*: jobs that can destroy data wait.
//! Finishing a reconciliation with the `release` repair ends that hold.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::paging::Paging;
use foundation::{Actor, Result, TenantId, hold};
use serde::{Deserialize, Serialize};
use tenants::{Tenant, TenantFilter, Tenants};

use super::check::CheckResource;
use super::{Finding, FindingKind, Reconciliation, ReconciliationId, store};
use crate::{Action, Provisioning, Resource, registry};

/// The batch is small, so that its checks leave workers free for onboardings.
const TENANTS_PER_BATCH: u32 = 16;

#[derive(Serialize, Deserialize)]
pub struct ScanBatch {
    pub id: ReconciliationId,
    /// Where the batch starts in the list of tenants. It is `None` for the first batch, which also
    /// compares all databases with the registry, and checks the instances that have no tenant.
    pub cursor: Option<String>,
}

impl Job for ScanBatch {
    const KIND: &'static str = "reconciliation.survey";

    fn lane(&self) -> Lane {
        Lane::Resources
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }
}

/// Runs a [`ScanBatch`] job.
pub async fn scan_batch(
    provisioning: Provisioning,
    job: ScanBatch,
    lease: Lease,
) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let mut repairs = store::find(db, job.id).await?.repairs;
    let mut findings = Vec::new();
    let mut rows_to_check = Vec::new();

    let is_first_batch = job.cursor.is_none();
    if is_first_batch {
        let comparison = provisioning.compare_databases(repairs).await?;
        findings = comparison.findings;
        // The hold stays if the registry is still wrong, or if it may be: a resource that could not
        // be compared may have changed since the backup.
        if !comparison.skipped.is_empty() || findings.iter().any(is_unrepaired_divergence) {
            repairs.release = false;
        }

        for (name, problem) in provisioning.review_retained().await? {
            findings.push(Finding::new(FindingKind::Unknown, &name, None, problem));
        }
        rows_to_check = registry::store::pools(db).await?;
        rows_to_check.extend(registry::store::without_tenant(db).await?);
    }

    let is_held = hold::is_active(db).await?;
    let tenants = Tenants::new(provisioning.cx.clone(), provisioning.tiers.clone());
    let paging = Paging { limit: Some(TENANTS_PER_BATCH), cursor: job.cursor };
    let page = tenants.list(&Actor::System, TenantFilter::default(), &paging).await?;
    for tenant in &page.items {
        // The registry's rows cannot be trusted for a tenant whose databases contradict them. The
        // finding is in memory during the first batch, and stored afterwards.
        let id = Some(tenant.id);
        let has_diverged = findings
            .iter()
            .any(|finding| finding.tenant_id == id && is_unrepaired_divergence(finding))
            || store::has_diverged(db, job.id, id, None).await?;
        if has_diverged {
            continue;
        }

        let tenant_rows = registry::store::of_tenant(db, tenant.id).await?;
        findings.extend(provisioning.compare_with_tier(tenant, &tenant_rows));
        findings.extend(tenant_rows.iter().filter_map(failed_purge_finding));
        if is_held {
            for finding in provisioning.held_removal_findings(tenant, &tenant_rows).await? {
                findings.push(Finding { repaired: repairs.release, ..finding });
            }
        }
        if let Some(reconcile_hooks) = &provisioning.reconcile_hooks {
            findings.extend(reconcile_hooks.audit(tenant).await);
        }
        rows_to_check.extend(tenant_rows);
    }
    rows_to_check.retain(|row| provisioning.needs_check_job(row, is_held));

    let mut tx = db.begin().await?;
    let mut reconciliation = store::lock(&mut tx, job.id).await?;
    for finding in &findings {
        store::insert_finding(&mut tx, job.id, finding).await?;
    }
    for row in &rows_to_check {
        tx.enqueue(&CheckResource::new(job.id, row)).await?;
    }
    reconciliation.repairs = repairs;
    reconciliation.outstanding = rows_to_check.len() as i32;
    reconciliation.next_cursor = page.next_cursor;
    save_and_advance(&mut tx, reconciliation).await?;
    lease.complete(tx).await
}

/// Saves the reconciliation. If its batch has no check left, this also queues the next batch, or
/// finishes the reconciliation.
pub async fn save_and_advance(tx: &mut Tx, mut reconciliation: Reconciliation) -> Result<()> {
    if reconciliation.outstanding == 0 {
        if let Some(cursor) = reconciliation.next_cursor.take() {
            tx.enqueue(&ScanBatch { id: reconciliation.id, cursor: Some(cursor) }).await?;
        } else {
            reconciliation.finished_at = Some(tx.now());
            if reconciliation.repairs.release {
                hold::release(tx).await?;
            }
        }
    }
    store::save(tx, &reconciliation).await
}

fn is_unrepaired_divergence(finding: &Finding) -> bool {
    finding.kind == FindingKind::Diverged && !finding.repaired
}

/// Reports a retained resource (one that is out of use, but kept) that could not be closed to
/// writes, or could not be destroyed.
fn failed_purge_finding(row: &Resource) -> Option<Finding> {
    if !row.is_retained() || !row.has_failed() {
        return None;
    }
    let cause = row.error.as_ref()?;
    let detail = format!(
        "its retained {} could not be closed or purged: {cause}. `tenantry resource purge {}` \
         tries again to destroy it with its data",
        row.placement, row.id
    );
    Some(Finding::about(FindingKind::Unknown, row, detail))
}

impl Provisioning {
    /// Whether to queue a check for `row`. A check waits behind the row's running operation.
    fn needs_check_job(&self, row: &Resource, is_held: bool) -> bool {
        if !row.is_usable() {
            return false;
        }
        // A row that is being repaired always gets a check. The reconciliation then cannot finish,
        // and release the hold, before the repair has ended.
        if row.is_busy() && matches!(row.action, Action::Restore | Action::Close) {
            return true;
        }
        // Any other operation may be waiting for the hold to end, which would then wait for this
        // check.
        if is_held && row.is_busy() {
            return false;
        }
        self.can_check(row)
    }

    /// Reports the tenant's data that will be removed once the hold is released.
    async fn held_removal_findings(
        &self,
        tenant: &Tenant,
        rows: &[Resource],
    ) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        if let Some(reconcile_hooks) = &self.reconcile_hooks
            && let Some(detail) = reconcile_hooks.pending_removal(tenant, rows).await?
        {
            findings.push(Finding::new(FindingKind::Held, "*", Some(tenant.id), detail));
        }

        for row in rows.iter().filter(|row| row.is_retained()) {
            if row.is_deprovisioning() || row.remove_at.is_some_and(|due| due <= self.cx.now()) {
                let reason = row.retained_because.map(|reason| reason.explanation());
                let detail = format!(
                    "releasing the hold destroys the retained {} of {} with its data. {}",
                    row.placement,
                    row.name,
                    reason.unwrap_or_default()
                );
                findings.push(Finding::about(FindingKind::Held, row, detail));
            }
        }
        Ok(findings)
    }
}
