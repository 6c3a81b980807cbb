//! The steps of offboarding. Until the retention has ended, nothing is lost.

use async_trait::async_trait;
use foundation::Actor;
use provisioning::Progress;
use tenants::Status;
use tenants::events::{OffboardingCancelled, TenantOffboarding};

use super::{Run, Step, StepResult};
use crate::engine::Alarm;

const TENANT_SUSPENDED: &str = "TENANT_SUSPENDED";
const BILLING_CANCELLED: &str = "BILLING_CANCELLED";
pub const RETENTION_ENDED: &str = "RETENTION_ENDED";

pub fn precedes_retention(step: &str) -> bool {
    [TENANT_SUSPENDED, BILLING_CANCELLED].contains(&step)
}

pub fn steps() -> Vec<Box<dyn Step>> {
    vec![
        Box::new(Suspend),
        Box::new(CancelBilling),
        Box::new(Retain),
        Box::new(RemoveResources),
        Box::new(EraseUsers),
        Box::new(Delete),
    ]
}

struct Suspend;

#[async_trait]
impl Step for Suspend {
    fn name(&self) -> &'static str {
        TENANT_SUSPENDED
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        if std::mem::replace(&mut run.tenant.status, Status::Offboarding) != Status::Offboarding {
            let event = TenantOffboarding {
                tenant_id: run.tenant.id,
                delete_after: run.input.delete_after,
            };
            run.tx.record(&Actor::System, event).await?;
            if run.input.delete_after > Some(run.tx.now()) {
                run.services.provisioning.request_stamps(run.tx, run.tenant.id).await?;
            }
        }
        Ok(Progress::Done)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        if run.tenant.status == Status::Offboarding {
            run.tenant.status = run.tenant.working_status();
            run.services.provisioning.request_stamps(run.tx, run.tenant.id).await?;
            run.tx
                .record(&Actor::System, OffboardingCancelled { tenant_id: run.tenant.id })
                .await?;
        }
        Ok(Progress::Done)
    }
}

/// A customer who cannot sign in is not charged for the retention.
struct CancelBilling;

#[async_trait]
impl Step for CancelBilling {
    fn name(&self) -> &'static str {
        BILLING_CANCELLED
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        run.services.billing.cancel(run.tx, run.tenant.id).await?;
        Ok(Progress::Done)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        run.services.billing.reopen(run.tx, run.tenant.id).await?;
        Ok(Progress::Done)
    }
}

struct Retain;

#[async_trait]
impl Step for Retain {
    fn name(&self) -> &'static str {
        RETENTION_ENDED
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        Ok(run
            .input
            .delete_after
            .filter(|due| *due > run.tx.now())
            .map_or(Progress::Done, Progress::Until))
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        run.tx.discard::<Alarm>(run.tenant.id).await?;
        Ok(Progress::Done)
    }
}

struct RemoveResources;

#[async_trait]
impl Step for RemoveResources {
    fn name(&self) -> &'static str {
        "RESOURCES_REMOVED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let provisioning = &run.services.provisioning;
        let teardown = provisioning.remove_all(run.tx, run.tenant.id, run.fresh).await?;
        run.put_on_receipt(teardown)
    }
}

struct EraseUsers;

#[async_trait]
impl Step for EraseUsers {
    fn name(&self) -> &'static str {
        "USERS_ERASED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        run.erase_users().await
    }
}

struct Delete;

#[async_trait]
impl Step for Delete {
    fn name(&self) -> &'static str {
        "TENANT_DELETED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        run.delete_tenant().await
    }
}
