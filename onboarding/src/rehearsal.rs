//! Creates and deletes the temporary tenant on which a tier's provisioners are rehearsed.

use foundation::outbox::Failure;
use foundation::{Actor, Invalid, Result, TenantId};
use provisioning::RehearsalResult;
use tenants::{Metadata, Tenant, Tenants};

use crate::workflow::{Workflow, WorkflowInput, WorkflowKind};
use crate::{Onboarding, store};

impl Onboarding {
    /// Tries out the tier's provisioners on a temporary tenant, and passes each result to `report`.
    ///
    /// The tenant gets no billing account, user or email. It is returned as deleted, unless the
    /// rehearsal could not remove all of its resources.
    pub async fn rehearse(
        &self,
        tier: &str,
        report: &(dyn Fn(RehearsalResult) + Sync),
    ) -> Result<Tenant, Failure> {
        let provisioning = &self.services.provisioning;
        let id = self.create_temporary_tenant(tier).await?;
        // An error is returned only after the clean-up.
        let rehearsal = provisioning.rehearse(id, tier, report).await;

        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        if let Some(mut workflow) = store::unfinished(&tx, id).await?
            && !provisioning.has_resources(&tx, id).await?
        {
            workflow.start_undoing()?;
            self.run_in_request(&mut tx, &mut tenant, &mut workflow).await?;
        }
        tx.commit().await?;

        rehearsal?;
        Ok(tenant)
    }

    /// Creates a tenant whose onboarding is already marked as failed. That keeps workers away from
    /// it, and lets an admin roll it back if the rehearsal is interrupted.
    async fn create_temporary_tenant(&self, tier: &str) -> Result<TenantId> {
        let mut invalid = Invalid::default();
        let draft =
            self.services.tenants.draft(&mut invalid, "Rehearsal", tier, None, Metadata::new());
        let draft = invalid.finish(draft)?;

        let id = TenantId::random();
        let mut tx = self.services.cx.db.begin().await?;
        let tenant = Tenants::create(&mut tx, &Actor::System, id, draft).await?;

        let kind = WorkflowKind::Onboarding;
        let steps = self.steps.names(kind);
        let mut workflow =
            Workflow::new(id, kind, steps, WorkflowInput::default(), tenant.created_at);
        workflow.step_done(tx.now());
        let cause = "This tenant is a rehearsal's. If that is over, roll it back.";
        workflow.step_failed(cause.to_owned());
        store::save(&mut tx, &workflow).await?;
        tx.commit().await?;
        Ok(id)
    }
}
