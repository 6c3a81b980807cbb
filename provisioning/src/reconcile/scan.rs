//! The job that walks the tenants a batch at a time, and has their resources inspected.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::paging::Paging;
use foundation::{Actor, Result, TenantId, hold};
use serde::{Deserialize, Serialize};
use tenants::{Tenant, TenantFilter, Tenants};

use super::inspect::Inspect;
use super::{Finding, FindingKind, Reconciliation, ReconciliationId, store};
use crate::{Action, Provisioning, Resource};

/// Few enough that their checks leave room for onboardings.
const TENANTS_AT_ONCE: u32 = 16;

#[derive(Serialize, Deserialize)]
pub struct Survey {
    pub id: ReconciliationId,
    /// Absent for the first batch, which also has the pools and asks the databases.
    pub cursor: Option<String>,
}

impl Job for Survey {
    const KIND: &'static str = "reconciliation.survey";

    fn lane(&self) -> Lane {
        Lane::Resources
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }
}

pub async fn survey(provisioning: Provisioning, job: Survey, lease: Lease) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let mut repairs = store::find(db, job.id).await?.repairs;
    let mut findings = Vec::new();
    let mut rows = Vec::new();
    if job.cursor.is_none() {
        let comparison = provisioning.compare_with_instances(repairs).await?;
        // What could not be compared may have changed since the backup.
        repairs.release &= comparison.skipped.is_empty();
        findings = comparison.findings;
        for (name, problem) in provisioning.review_retained().await? {
            findings.push(Finding::new(FindingKind::Unknown, &name, None, problem));
        }
        rows = crate::store::pools(db).await?;
        rows.extend(crate::store::without_tenant(db).await?);
    }
    let has_diverged =
        |finding: &Finding| finding.kind == FindingKind::Diverged && !finding.repaired;
    repairs.release &= !findings.iter().any(has_diverged);

    let is_held = hold::is_active(db).await?;
    let tenants = Tenants::new(provisioning.cx.clone(), provisioning.tiers.clone());
    let paging = Paging { limit: Some(TENANTS_AT_ONCE), cursor: job.cursor };
    let page = tenants.list(&Actor::System, TenantFilter::default(), &paging).await?;
    for tenant in &page.items {
        let id = Some(tenant.id);
        if findings.iter().any(|finding| finding.tenant_id == id && has_diverged(finding))
            || store::has_diverged(db, job.id, id, None).await?
        {
            continue;
        }
        let own = crate::store::of_tenant(db, tenant.id).await?;
        findings.extend(provisioning.compare_with_tier(tenant, &own));
        findings.extend(own.iter().filter_map(failed_purge));
        if is_held {
            let held = provisioning.held_removals(tenant, &own).await?;
            findings
                .extend(held.into_iter().map(|one| Finding { repaired: repairs.release, ..one }));
        }
        if let Some(auditor) = &provisioning.auditor {
            findings.extend(auditor.audit(tenant).await);
        }
        rows.extend(own);
    }
    // A check queues behind the resource's operation, so the end of it shows the repairs done.
    let is_being_repaired =
        |row: &Resource| row.is_busy() && matches!(row.action, Action::Restore | Action::Close);
    // An operation that is held would hold its check up until the release.
    let is_waiting = |row: &Resource| is_held && row.is_busy() && !is_being_repaired(row);
    rows.retain(|row| {
        let is_wanted = provisioning.can_check(row) || is_being_repaired(row);
        row.is_usable() && is_wanted && !is_waiting(row)
    });

    let mut tx = db.begin().await?;
    let mut reconciliation = store::lock(&mut tx, job.id).await?;
    for finding in &findings {
        store::add(&mut tx, job.id, finding).await?;
    }
    for row in &rows {
        tx.enqueue(&Inspect::of(job.id, row)).await?;
    }
    reconciliation.repairs = repairs;
    reconciliation.outstanding = rows.len() as i32;
    reconciliation.next_cursor = page.next_cursor;
    go_on(&mut tx, reconciliation).await?;
    lease.commit(tx, None).await
}

/// Saves it and, if its batch is over, begins the next or ends it.
pub async fn go_on(tx: &mut Tx, mut reconciliation: Reconciliation) -> Result<()> {
    if reconciliation.outstanding == 0 {
        match reconciliation.next_cursor.take() {
            None => {
                reconciliation.finished_at = Some(tx.now());
                if reconciliation.repairs.release {
                    hold::release(tx).await?;
                }
            }
            cursor => tx.enqueue(&Survey { id: reconciliation.id, cursor }).await?,
        }
    }
    store::save(tx, &reconciliation).await
}

/// A retained resource that should be gone by now, and is not.
fn failed_purge(row: &Resource) -> Option<Finding> {
    let cause = row.error.as_ref().filter(|_| row.is_retained() && row.has_failed())?;
    let detail = format!(
        "its retained {} could not be closed or purged: {cause}. `tenantry resource purge {}` \
         tries again to destroy it with its data",
        row.placement, row.id
    );
    Some(Finding::about(FindingKind::Unknown, row, detail))
}

impl Provisioning {
    /// The tenant's data that is removed once the hold is released.
    async fn held_removals(&self, tenant: &Tenant, rows: &[Resource]) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        if let Some(auditor) = &self.auditor
            && let Some(detail) = auditor.pending_removal(tenant, rows).await?
        {
            findings.push(Finding::new(FindingKind::Held, "*", Some(tenant.id), detail));
        }
        for row in rows.iter().filter(|row| row.is_retained()) {
            if row.is_leaving() || row.remove_at.is_some_and(|due| due <= self.cx.now()) {
                let reason = row.retained_because.map(|reason| reason.explanation());
                let detail = format!(
                    "the release destroys the retained {} of {} with its data. {}",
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
