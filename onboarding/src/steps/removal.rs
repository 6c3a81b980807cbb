//! Removals that several workflows share. The workflow's receipt lists what they removed.

use foundation::{Actor, Result, events, mail};
use provisioning::{Progress, Role, Teardown};
use tenants::Status;
use tenants::events::TenantDeleted;

use super::{StepContext, StepResult};
use crate::workflow::{WorkflowKind, WorkflowStatus};
use crate::{signup, store};

impl StepContext<'_> {
    /// Undoes the provisioning of the tenant's resources that have one of these `roles`.
    pub(super) async fn abandon_resources(&mut self, roles: &[Role]) -> StepResult {
        let provisioning = &self.services.provisioning;
        let teardown = provisioning
            .undo_provision(self.tx, self.tenant.id, roles, self.is_new_attempt)
            .await?;
        self.add_to_receipt(teardown)
    }

    pub(super) fn add_to_receipt(&mut self, teardown: Teardown) -> StepResult {
        self.receipt.resources.extend(teardown.removed);
        self.receipt.retained.extend(teardown.retained);
        Ok(teardown.progress)
    }

    pub(super) async fn erase_users(&mut self) -> StepResult {
        self.receipt.users +=
            self.services.identity.admin.remove_tenant(self.tx, self.tenant.id).await?;
        Ok(Progress::Done)
    }

    /// Marks the tenant as deleted, which frees its slug, and erases the remaining personal data.
    pub(super) async fn delete_tenant(&mut self) -> StepResult {
        if self.tenant.status == Status::Deleted {
            return Ok(Progress::Done);
        }
        self.tenant.status = Status::Deleted;
        self.tenant.metadata.clear();

        let tenant_id = self.tenant.id;
        self.services.billing.erase_email(self.tx, tenant_id).await?;
        self.cancel_sign_up().await?;
        store::erase_onboarding_input(self.tx, tenant_id).await?;
        mail::discard(self.tx, tenant_id).await?;
        events::anonymise(self.tx, tenant_id).await?;

        let deleted = TenantDeleted { tenant_id, slug: self.tenant.slug.clone() };
        self.tx.record(&Actor::System, deleted).await?;
        Ok(Progress::Done)
    }

    /// If the tenant came from a sign-up whose onboarding never completed, deletes the founder's
    /// account (unless another tenant uses it) and tells them by email.
    async fn cancel_sign_up(&mut self) -> Result<()> {
        let tenant_id = self.tenant.id;
        let onboarding = store::latest(self.tx, tenant_id, WorkflowKind::Onboarding).await?;
        let Some(account) = onboarding.input.founder else { return Ok(()) };
        let Some(founder) = &onboarding.input.admin else { return Ok(()) };

        self.services.identity.authn.remove_founder(self.tx, tenant_id, account).await?;
        if onboarding.status != WorkflowStatus::Completed {
            let cx = &self.services.cx;
            signup::send_cancellation_email(cx, self.tx, founder, &self.tenant.name).await?;
        }
        Ok(())
    }
}
