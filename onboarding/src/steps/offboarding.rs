//! The steps of offboarding. Nothing is deleted until the retention period has ended.

use async_trait::async_trait;
use foundation::Actor;
use provisioning::Progress;
use tenants::Status;
use tenants::events::{OffboardingCancelled, TenantOffboarding};

use super::{Step, StepContext, StepResult};
use crate::engine::Alarm;

const TENANT_SUSPENDED: &str = "TENANT_SUSPENDED";
const BILLING_CANCELLED: &str = "BILLING_CANCELLED";
pub const RETENTION_ENDED: &str = "RETENTION_ENDED";

/// Whether the step runs before the retention period, and so destroys nothing.
pub fn precedes_retention(step: &str) -> bool {
    [TENANT_SUSPENDED, BILLING_CANCELLED].contains(&step)
}

pub fn steps() -> Vec<Box<dyn Step>> {
    vec![
        Box::new(Suspend),
        Box::new(CancelBilling),
        Box::new(WaitForRetention),
        Box::new(RemoveResources),
        Box::new(EraseUsers),
        Box::new(DeleteTenant),
    ]
}

struct Suspend;

#[async_trait]
impl Step for Suspend {
    fn name(&self) -> &'static str {
        TENANT_SUSPENDED
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        if context.tenant.status == Status::Offboarding {
            return Ok(Progress::Done);
        }
        context.tenant.status = Status::Offboarding;

        let tenant_id = context.tenant.id;
        let delete_after = context.input.delete_after;
        context.tx.record(&Actor::System, TenantOffboarding { tenant_id, delete_after }).await?;

        // The tenant's own databases record the offboarding and its cancellation, so that a
        // backup of Tenantry from between the two can be recognised as out of date.
        let has_retention = delete_after.is_some_and(|due| due > context.tx.now());
        if has_retention {
            context.services.provisioning.request_stamps(context.tx, tenant_id).await?;
        }
        Ok(Progress::Done)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        if context.tenant.status == Status::Offboarding {
            let tenant_id = context.tenant.id;
            context.tenant.status = context.tenant.active_or_suspended();
            context.services.provisioning.request_stamps(context.tx, tenant_id).await?;
            context.tx.record(&Actor::System, OffboardingCancelled { tenant_id }).await?;
        }
        Ok(Progress::Done)
    }
}

/// Runs before the retention period, so that the customer does not pay while locked out.
struct CancelBilling;

#[async_trait]
impl Step for CancelBilling {
    fn name(&self) -> &'static str {
        BILLING_CANCELLED
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        context.services.billing.cancel(context.tx, context.tenant.id).await?;
        Ok(Progress::Done)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        context.services.billing.reopen(context.tx, context.tenant.id).await?;
        Ok(Progress::Done)
    }
}

struct WaitForRetention;

#[async_trait]
impl Step for WaitForRetention {
    fn name(&self) -> &'static str {
        RETENTION_ENDED
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        match context.input.delete_after {
            Some(due) if due > context.tx.now() => Ok(Progress::Until(due)),
            _ => Ok(Progress::Done),
        }
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        context.tx.discard::<Alarm>(context.tenant.id).await?;
        Ok(Progress::Done)
    }
}

struct RemoveResources;

#[async_trait]
impl Step for RemoveResources {
    fn name(&self) -> &'static str {
        "RESOURCES_REMOVED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        let teardown =
            provisioning.remove_all(context.tx, context.tenant.id, context.is_new_attempt).await?;
        context.add_to_receipt(teardown)
    }
}

struct EraseUsers;

#[async_trait]
impl Step for EraseUsers {
    fn name(&self) -> &'static str {
        "USERS_ERASED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        context.erase_users().await
    }
}

struct DeleteTenant;

#[async_trait]
impl Step for DeleteTenant {
    fn name(&self) -> &'static str {
        "TENANT_DELETED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        context.delete_tenant().await
    }
}
