//! The part that workflows and billing take in a reconciliation, above all after a restore.

use async_trait::async_trait;
use billing_adapter::{Billing, Discrepancy};
use foundation::db::{Db, Tx};
use foundation::{Actor, Result};
use provisioning::reconcile::{Auditor, Finding, FindingKind};
use provisioning::{Resource, Role};
use tenants::events::{OffboardingCancelled, TierChanged};
use tenants::{Status, Tenant, Tiers};

use crate::engine::{Advance, Alarm};
use crate::events::{Turn, WorkflowTurned};
use crate::store;
use crate::workflow::{Kind, Workflow};

pub struct TenantAuditor {
    pub db: Db,
    pub tiers: Tiers,
    pub billing: Billing,
}

#[async_trait]
impl Auditor for TenantAuditor {
    async fn audit(&self, tenant: &Tenant) -> Option<Finding> {
        let (kind, detail) = match self.billing.audit(tenant).await {
            Ok(None) => return None,
            Ok(Some(Discrepancy::Unbilled(detail))) => (FindingKind::Unbilled, detail),
            Ok(Some(Discrepancy::StillBilled(detail))) => (FindingKind::StillBilled, detail),
            Err(failure) => (FindingKind::Unknown, failure.cause),
        };
        Some(Finding::new(kind, "billing", Some(tenant.id), detail))
    }

    async fn pending_removal(
        &self,
        tenant: &Tenant,
        resources: &[Resource],
    ) -> Result<Option<String>> {
        let Some(workflow) = store::unfinished(&self.db, tenant.id).await? else { return Ok(None) };
        let slug = &tenant.slug;
        let everything = names(resources.iter());
        Ok(match (workflow.kind, workflow.undoing) {
            (Kind::Offboarding, false) => {
                let due = workflow.input.delete_after.filter(|due| *due > self.db.clock().now());
                let when = due.map_or("at once".to_owned(), |due| {
                    format!("on {}", due.format("%Y-%m-%d %H:%M UTC"))
                });
                Some(format!(
                    "after the release, the offboarding of {slug} erases its users and destroys \
                     its resources ({everything}) {when}. If it was resumed after the backup, run \
                     `tenantry tenant resume {slug}` first"
                ))
            }
            (Kind::Onboarding, true) => Some(format!(
                "after the release, the rollback of {slug} deletes it with its users, and takes \
                 its resources ({everything}) out of use"
            )),
            (Kind::TierChange, false) => {
                let plan = workflow.input.plan.as_ref();
                let is_dropped = |row: &&Resource| {
                    let is_planned =
                        plan.is_none_or(|plan| plan.placements.contains_key(&row.name));
                    row.role == Role::Outgoing || (row.role == Role::Current && !is_planned)
                };
                resources.iter().any(|row| is_dropped(&row)).then(|| {
                    format!(
                        "after the release, the tier change of {slug} takes {} out of use; that \
                         data is destroyed when its keep_removed has passed",
                        names(resources.iter().filter(is_dropped))
                    )
                })
            }
            _ => None,
        })
    }

    async fn catch_up(&self, tx: &mut Tx, tenant: &mut Tenant, tier: &str) -> Result<()> {
        let tenant_id = tenant.id;
        if let Some(workflow) = store::unfinished(tx, tenant_id).await? {
            end_outdated(tx, workflow, tier).await?;
        }
        if tenant.status == Status::Offboarding {
            tenant.status = tenant.working_status();
            self.billing.reopen(tx, tenant_id).await?;
            tx.record(&Actor::System, OffboardingCancelled { tenant_id }).await?;
        }
        if tenant.tier != tier {
            let from = std::mem::replace(&mut tenant.tier, tier.to_owned());
            // A tenant that is still onboarding has no billing account yet, or gets one anyway.
            if !billing_adapter::find_many(tx, &[tenant_id]).await?.is_empty() {
                self.billing.follow(tx, tenant, self.tiers.get(tier)?).await?;
            }
            tx.record(&Actor::System, TierChanged { tenant_id, from, to: tier.to_owned() }).await?;
        }
        tenants::save(tx, tenant).await
    }
}

/// Ends a workflow whose real outcome came after the backup. An onboarding goes on instead, because
/// the tenant still needs its admin and its billing account.
async fn end_outdated(tx: &mut Tx, mut workflow: Workflow, tier: &str) -> Result<()> {
    let tenant = workflow.tenant_id;
    match workflow.kind {
        Kind::Onboarding => return tx.enqueue(&Advance { tenant }).await,
        Kind::TierChange if workflow.input.tier.as_deref() == Some(tier) => {
            workflow.end_as_completed(tx.now());
        }
        Kind::TierChange | Kind::Offboarding => {
            workflow.end_as_undone(tx.now());
            tx.discard::<Alarm>(tenant).await?;
            tx.record(&Actor::System, WorkflowTurned::new(Turn::RolledBack, &workflow)).await?;
        }
    }
    store::save(tx, &workflow).await
}

fn names<'a>(resources: impl Iterator<Item = &'a Resource>) -> String {
    let names: Vec<_> =
        resources.map(|row| format!("{} in its {}", row.name, row.placement)).collect();
    if names.is_empty() { "it has none".to_owned() } else { names.join(", ") }
}
