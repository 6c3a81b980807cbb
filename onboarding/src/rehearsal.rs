//! The throwaway tenant of a rehearsal.

use foundation::outbox::Failure;
use foundation::{Actor, Invalid, Result, TenantId};
use provisioning::Trial;
use tenants::{Metadata, Tenant, Tenants};

use crate::workflow::{Input, Kind, Workflow};
use crate::{Onboarding, store};

impl Onboarding {
    /// Rehearses the tier's provisioners, and gives the tenant, which is deleted unless something
    /// is left of it. It gets no billing account, user or mail.
    pub async fn rehearse(
        &self,
        tier: &str,
        tell: &(dyn Fn(Trial) + Sync),
    ) -> Result<Tenant, Failure> {
        let (id, db) = (self.throwaway(tier).await?, &self.services.cx.db);
        let rehearsed = self.services.provisioning.rehearse(id, tier, tell).await;
        let mut tx = db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        if let Some(mut workflow) = store::unfinished(&tx, id).await?
            && !self.services.provisioning.has_any(&tx, id).await?
        {
            workflow.undo()?;
            self.drive_now(&mut tx, &mut tenant, &mut workflow).await?;
        }
        tx.commit().await?;
        rehearsed.map(|()| tenant)
    }

    /// Its onboarding is failed from the start: no worker touches it, and if the rehearsal is
    /// interrupted an admin can roll it back.
    async fn throwaway(&self, tier: &str) -> Result<TenantId> {
        let mut invalid = Invalid::default();
        let draft =
            self.services.tenants.draft(&mut invalid, "Rehearsal", tier, None, Metadata::new());
        let (id, mut tx) = (TenantId::random(), self.services.cx.db.begin().await?);
        let tenant = Tenants::create(&mut tx, &Actor::System, id, invalid.finish(draft)?).await?;
        let steps = self.steps.names(Kind::Onboarding);
        let mut workflow =
            Workflow::new(id, Kind::Onboarding, steps, Input::default(), tenant.created_at);
        workflow.step_done(tx.now());
        workflow
            .step_failed("This tenant is a rehearsal's. If that is over, roll it back.".to_owned());
        store::save(&mut tx, &workflow).await?;
        tx.commit().await.map(|()| id)
    }
}
