//! The job that walks the tenants a batch at a time, and has their resources inspected.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::paging::Paging;
use foundation::{Actor, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::{Status, Tenant, TenantFilter, Tenants};

use super::inspect::Inspect;
use super::{Finding, FindingKind, Reconciliation, ReconciliationId, store};
use crate::events::OrphanRemoved;
use crate::{Definition, Provisioning, Resource, Role};

/// Few enough that their checks leave room for onboardings.
const TENANTS_AT_ONCE: u32 = 16;

#[derive(Serialize, Deserialize)]
pub struct Survey {
    pub id: ReconciliationId,
    /// Absent for the first batch, which also has the pools and the orphans.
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
    let remove_orphans = store::find(db, job.id).await?.repairs.remove_orphans;
    let (mut findings, mut rows) = (Vec::new(), Vec::new());
    if job.cursor.is_none() {
        rows = crate::store::pools(db).await?;
        for definition in provisioning.definitions.iter() {
            let name = &definition.name;
            let found = provisioning.orphans(definition, remove_orphans).await;
            let unknown =
                |f: Failure| vec![Finding::new(FindingKind::Unknown, name, None, f.cause)];
            findings.extend(found.unwrap_or_else(unknown));
        }
    }
    let tenants = Tenants::new(provisioning.cx.clone(), provisioning.tiers.clone());
    let paging = Paging { limit: Some(TENANTS_AT_ONCE), cursor: job.cursor };
    let page = tenants.list(&Actor::System, TenantFilter::default(), &paging).await?;
    for tenant in &page.items {
        let own = crate::store::of_tenant(db, tenant.id).await?;
        findings.extend(provisioning.compare_with_tier(tenant, &own));
        if let Some(auditor) = &provisioning.auditor {
            findings.extend(auditor.audit(tenant).await);
        }
        rows.extend(own);
    }
    let can_check =
        |row: &Resource| provisioning.definition(&row.name).is_ok_and(|d| !d.follows_pool(row));
    rows.retain(|row| row.is_usable() && can_check(row));

    let mut tx = db.begin().await?;
    let mut reconciliation = store::lock(&mut tx, job.id).await?;
    for finding in &findings {
        store::add(&mut tx, job.id, finding).await?;
        if finding.repaired {
            let (name, what) = (finding.subject.clone(), finding.detail.clone());
            tx.record(&Actor::System, OrphanRemoved { tenant_id: None, name, what }).await?;
        }
    }
    for row in &rows {
        tx.enqueue(&Inspect::of(job.id, row)).await?;
    }
    (reconciliation.outstanding, reconciliation.next_cursor) =
        (rows.len() as i32, page.next_cursor);
    go_on(&mut tx, reconciliation).await?;
    lease.commit(tx, None).await
}

/// Saves it and, if its batch is over, begins the next or ends it.
pub async fn go_on(tx: &mut Tx, mut reconciliation: Reconciliation) -> Result<()> {
    if reconciliation.outstanding == 0 {
        match reconciliation.next_cursor.take() {
            None => reconciliation.finished_at = Some(tx.now()),
            cursor => tx.enqueue(&Survey { id: reconciliation.id, cursor }).await?,
        }
    }
    store::save(tx, &reconciliation).await
}

impl Provisioning {
    /// A row is stored before its instance is made, so an instance without one is an orphan.
    async fn orphans(&self, of: &Definition, remove: bool) -> Result<Vec<Finding>, Failure> {
        let mut findings = Vec::new();
        for stray in of.driver.inventory().await? {
            if crate::store::find(&self.cx.db, stray.id).await?.is_none() {
                if remove {
                    of.driver.discard(&stray).await?;
                }
                let finding = Finding::new(FindingKind::Orphaned, &of.name, None, stray.place);
                findings.push(Finding { resource_id: Some(stray.id), repaired: remove, ..finding });
            }
        }
        Ok(findings)
    }

    fn compare_with_tier(&self, tenant: &Tenant, rows: &[Resource]) -> Vec<Finding> {
        let Tenant { id, slug, tier, status, .. } = tenant;
        if *status == Status::Deleted {
            let left =
                |row| Finding::about(FindingKind::Orphaned, row, "its tenant is deleted".into());
            return rows.iter().map(left).collect();
        }
        let is_settled =
            rows.iter().all(|row| row.role == Role::Current && row.tier.as_ref() == Some(tier));
        if !is_settled || !matches!(status, Status::Active | Status::Suspended) {
            return Vec::new();
        }
        let wanted = match self.tiers.get(tier) {
            Ok(tier) => &tier.resources,
            Err(gone) => {
                return vec![Finding::new(FindingKind::Unknown, "*", Some(*id), gone.detail)];
            }
        };
        let remedy = |what: String| format!("{what}; run `tenantry tenant set-tier {slug} {tier}`");
        let lacking =
            wanted.keys().filter(|name| rows.iter().all(|row| row.name != **name)).map(|name| {
                Finding::new(
                    FindingKind::Missing,
                    name,
                    Some(*id),
                    remedy("its tier has it".into()),
                )
            });
        let astray = rows.iter().filter_map(|row| {
            let (kind, what) = match wanted.get(&row.name) {
                Some(placement) if *placement == row.placement => return None,
                Some(placement) => (FindingKind::Misplaced, format!("its tier has a {placement}")),
                None => (FindingKind::Orphaned, "its tier does not have it".to_owned()),
            };
            Some(Finding::about(kind, row, remedy(what)))
        });
        lacking.chain(astray).collect()
    }
}
