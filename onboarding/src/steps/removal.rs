//! The removals that several workflows make. Each goes on the workflow's receipt.

use foundation::{Actor, events, mail};
use provisioning::{Progress, Role, Teardown};
use tenants::Status;
use tenants::events::TenantDeleted;

use super::{Run, StepResult};
use crate::workflow::{Input, WorkflowStatus};
use crate::{signup, store};

impl Run<'_> {
    /// Undoes the making of the tenant's resources in these `roles`.
    pub(super) async fn abandon(&mut self, roles: &[Role]) -> StepResult {
        let provisioning = &self.services.provisioning;
        let teardown = provisioning.abandon(self.tx, self.tenant.id, roles, self.fresh).await?;
        self.put_on_receipt(teardown)
    }

    pub(super) fn put_on_receipt(&mut self, teardown: Teardown) -> StepResult {
        self.receipt.resources.extend(teardown.removed);
        self.receipt.retained.extend(teardown.retained);
        Ok(teardown.progress)
    }

    pub(super) async fn erase_users(&mut self) -> StepResult {
        self.receipt.users += self.services.identity.remove_tenant(self.tx, self.tenant.id).await?;
        Ok(Progress::Done)
    }

    /// Erases what is left that could be about a person, and frees the slug.
    pub(super) async fn delete_tenant(&mut self) -> StepResult {
        let tenant_id = self.tenant.id;
        if std::mem::replace(&mut self.tenant.status, Status::Deleted) != Status::Deleted {
            self.tenant.metadata.clear();
            self.services.billing.erase(self.tx, tenant_id).await?;
            let onboarding = store::latest(self.tx, tenant_id, crate::Kind::Onboarding).await?;
            if let Input { founder: Some(account), admin: Some(founder), .. } = &*onboarding.input {
                self.services.identity.forget_founder(self.tx, tenant_id, *account).await?;
                if onboarding.status != WorkflowStatus::Completed {
                    signup::apologise(&self.services.cx, self.tx, founder, &self.tenant.name)
                        .await?;
                }
            }
            store::erase_inputs(self.tx, tenant_id).await?;
            mail::discard(self.tx, tenant_id).await?;
            events::anonymise(self.tx, tenant_id).await?;
            let deleted = TenantDeleted { tenant_id, slug: self.tenant.slug.clone() };
            self.tx.record(&Actor::System, deleted).await?;
        }
        Ok(Progress::Done)
    }
}
