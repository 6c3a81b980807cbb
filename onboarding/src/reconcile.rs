//! Answers the questions that `tenantry reconcile` has about a tenant's workflows and billing.
//!
//! Reconciliation lives in the provisioning crate, which can import neither. It matters most after
//! a restore, when the stored workflows may be older than the tenant's resources.

use async_trait::async_trait;
use billing_adapter::{Billing, Discrepancy};
use foundation::db::{Db, Tx};
use foundation::{Actor, DateTime, Result};
use provisioning::reconcile::{Finding, FindingKind, ReconcileHooks};
use provisioning::{Resource, Role};
use tenants::events::{OffboardingCancelled, TierChanged};
use tenants::{Status, Tenant, Tiers};

use crate::engine::{Advance, Alarm};
use crate::events::{Transition, WorkflowEvent};
use crate::store;
use crate::workflow::{Workflow, WorkflowKind};

/// Gives reconciliation access to workflows and billing.
pub struct TenantReconcileHooks {
    pub db: Db,
    pub tiers: Tiers,
    pub billing: Billing,
}

#[async_trait]
impl ReconcileHooks for TenantReconcileHooks {
    /// Compares the tenant with its subscription at Stripe.
    async fn audit(&self, tenant: &Tenant) -> Option<Finding> {
        let (kind, detail) = match self.billing.audit(tenant).await {
            Ok(None) => return None,
            Ok(Some(Discrepancy::Unbilled(detail))) => (FindingKind::Unbilled, detail),
            Ok(Some(Discrepancy::StillBilled(detail))) => (FindingKind::StillBilled, detail),
            Err(failure) => (FindingKind::Unknown, failure.cause),
        };
        Some(Finding::new(kind, "billing", Some(tenant.id), detail))
    }

    /// Describes what the tenant's workflow will remove once the hold is released.
    async fn pending_removal(
        &self,
        tenant: &Tenant,
        resources: &[Resource],
    ) -> Result<Option<String>> {
        let Some(workflow) = store::unfinished(&self.db, tenant.id).await? else { return Ok(None) };
        let warning = match workflow.kind {
            WorkflowKind::Offboarding if !workflow.undoing => {
                Some(offboarding_warning(tenant, &workflow, resources, self.db.clock().now()))
            }
            WorkflowKind::Onboarding if workflow.undoing => {
                Some(rollback_warning(tenant, resources))
            }
            WorkflowKind::TierChange if !workflow.undoing => {
                tier_change_warning(tenant, &workflow, resources)
            }
            _ => None,
        };
        Ok(warning)
    }

    /// Updates a restored tenant that, according to its own databases, is in use on `tier`.
    async fn catch_up(&self, tx: &mut Tx, tenant: &mut Tenant, tier: &str) -> Result<()> {
        let tenant_id = tenant.id;
        if let Some(workflow) = store::unfinished(tx, tenant_id).await? {
            end_outdated_workflow(tx, workflow, tier).await?;
        }

        if tenant.status == Status::Offboarding {
            tenant.status = tenant.active_or_suspended();
            self.billing.reopen(tx, tenant_id).await?;
            tx.record(&Actor::System, OffboardingCancelled { tenant_id }).await?;
        }

        if tenant.tier != tier {
            let from = std::mem::replace(&mut tenant.tier, tier.to_owned());
            // A tenant that is still onboarding may have no billing account yet. Its onboarding
            // will open one on the new tier.
            let has_billing_account =
                !billing_adapter::find_many(tx, &[tenant_id]).await?.is_empty();
            if has_billing_account {
                self.billing.change_tier(tx, tenant, self.tiers.get(tier)?).await?;
            }
            tx.record(&Actor::System, TierChanged { tenant_id, from, to: tier.to_owned() }).await?;
        }
        tenants::save(tx, tenant).await
    }
}

/// Ends a restored workflow the way it really ended after the backup, without running its steps.
///
/// An onboarding continues instead, because the tenant still needs its admin and billing account.
async fn end_outdated_workflow(tx: &mut Tx, mut workflow: Workflow, tier: &str) -> Result<()> {
    let tenant = workflow.tenant_id;
    match workflow.kind {
        WorkflowKind::Onboarding => return tx.enqueue(&Advance { tenant }).await,
        WorkflowKind::TierChange if workflow.input.tier.as_deref() == Some(tier) => {
            workflow.end_as_completed(tx.now());
        }
        WorkflowKind::TierChange | WorkflowKind::Offboarding => {
            workflow.end_as_undone(tx.now());
            tx.discard::<Alarm>(tenant).await?;
            let event = WorkflowEvent::new(Transition::RolledBack, &workflow);
            tx.record(&Actor::System, event).await?;
        }
    }
    store::save(tx, &workflow).await
}

fn offboarding_warning(
    tenant: &Tenant,
    workflow: &Workflow,
    resources: &[Resource],
    now: DateTime,
) -> String {
    let slug = &tenant.slug;
    let resources = describe(resources);
    let when = match workflow.input.delete_after {
        Some(due) if due > now => format!("on {}", due.format("%Y-%m-%d %H:%M UTC")),
        _ => "at once".to_owned(),
    };
    format!(
        "after the hold ends, the offboarding of {slug} erases its users and destroys its resources \
         ({resources}) {when}. If it was resumed after the backup, run \
         `tenantry tenant resume {slug}` first"
    )
}

fn rollback_warning(tenant: &Tenant, resources: &[Resource]) -> String {
    format!(
        "after the hold ends, the rollback of {} deletes it with its users, and takes its resources \
         ({}) out of use",
        tenant.slug,
        describe(resources)
    )
}

/// Returns `None` if the tier change keeps all of the tenant's resources.
fn tier_change_warning(
    tenant: &Tenant,
    workflow: &Workflow,
    resources: &[Resource],
) -> Option<String> {
    let plan = workflow.input.plan.as_ref();
    let will_be_retired = |resource: &&Resource| {
        let is_planned = plan.is_none_or(|plan| plan.placements.contains_key(&resource.name));
        resource.role == Role::Outgoing || (resource.role == Role::Current && !is_planned)
    };
    let retired: Vec<_> = resources.iter().filter(will_be_retired).collect();
    if retired.is_empty() {
        return None;
    }
    Some(format!(
        "after the hold ends, the tier change of {} takes {} out of use; that data is destroyed \
         when its keep_removed has passed",
        tenant.slug,
        describe(retired)
    ))
}

/// Lists resources for a message, such as "orders in its pool".
fn describe<'a>(resources: impl IntoIterator<Item = &'a Resource>) -> String {
    let descriptions: Vec<_> = resources
        .into_iter()
        .map(|resource| format!("{} in its {}", resource.name, resource.placement))
        .collect();
    if descriptions.is_empty() { "it has none".to_owned() } else { descriptions.join(", ") }
}
