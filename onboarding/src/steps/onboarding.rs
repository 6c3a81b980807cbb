//! The five steps of onboarding. Each is named after the state that it reaches.

use async_trait::async_trait;
use foundation::Actor;
use foundation::outbox::Failure;
use identity::Invitee;
use provisioning::{Progress, Role};
use tenants::events::TenantActivated;
use tenants::{OnboardingState, Status};

use super::{Run, Step, StepResult};

pub fn steps() -> Vec<Box<dyn Step>> {
    vec![
        Box::new(CreateTenant),
        Box::new(Provision),
        Box::new(InitializeBilling),
        Box::new(CreateAdmin),
        Box::new(Activate),
    ]
}

impl<'a> Run<'a> {
    fn reach(&mut self, state: OnboardingState) -> StepResult {
        self.tenant.state = state;
        Ok(Progress::Done)
    }

    fn admin(&self) -> Result<&'a Invitee, Failure> {
        self.input.admin.as_ref().ok_or_else(|| Failure::permanent("the workflow names no admin"))
    }
}

/// The request stores the record with the workflow, so that it can refuse a slug that is taken.
struct CreateTenant;

#[async_trait]
impl Step for CreateTenant {
    fn name(&self) -> &'static str {
        OnboardingState::TenantCreated.as_str()
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        run.reach(OnboardingState::TenantCreated)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        run.delete_tenant().await
    }
}

struct Provision;

#[async_trait]
impl Step for Provision {
    fn name(&self) -> &'static str {
        OnboardingState::TenantProvisioned.as_str()
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let (id, tier) = (run.tenant.id, &run.tenant.tier);
        match run.services.provisioning.provision(run.tx, id, tier, run.fresh).await? {
            Progress::Done => run.reach(OnboardingState::TenantProvisioned),
            unfinished => Ok(unfinished),
        }
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        // A rehearsal's tenant may have incoming resources too.
        run.abandon(&[Role::Current, Role::Incoming]).await
    }
}

struct InitializeBilling;

#[async_trait]
impl Step for InitializeBilling {
    fn name(&self) -> &'static str {
        OnboardingState::BillingInitialized.as_str()
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let (tier, admin) = (run.services.tenants.tiers.get(&run.tenant.tier)?, run.admin()?);
        let adopted = run.input.imported.as_ref().and_then(|imported| imported.billing.as_ref());
        run.services.billing.open(run.tx, &run.tenant, tier, &admin.email, adopted).await?;
        run.reach(OnboardingState::BillingInitialized)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        run.services.billing.cancel(run.tx, run.tenant.id).await?;
        Ok(Progress::Done)
    }
}

struct CreateAdmin;

#[async_trait]
impl Step for CreateAdmin {
    fn name(&self) -> &'static str {
        OnboardingState::UserCreated.as_str()
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let (tier, admin) = (run.services.tenants.tiers.get(&run.tenant.tier)?, run.admin()?);
        let (id, connection) = (run.tenant.id, run.input.connection.as_ref());
        let (identity, founder) = (&run.services.identity, run.input.founder);
        identity.set_up_tenant(run.tx, id, tier.directory, admin, founder, connection).await?;
        run.reach(OnboardingState::UserCreated)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        run.erase_users().await
    }
}

struct Activate;

#[async_trait]
impl Step for Activate {
    fn name(&self) -> &'static str {
        OnboardingState::TenantActivated.as_str()
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        if run.tenant.status == Status::Onboarding {
            run.tenant.status = run.tenant.working_status();
            let (slug, tier) = (run.tenant.slug.clone(), run.tenant.tier.clone());
            let activated = TenantActivated { tenant_id: run.tenant.id, slug, tier };
            run.tx.record(&Actor::System, activated).await?;
            if run.input.founder.is_some() {
                let founder = run.admin()?;
                run.services.identity.mail_ready(run.tx, &run.tenant, founder).await?;
            }
        }
        if run.input.imported.as_ref().is_none_or(|imported| imported.invite) {
            run.services.identity.invite_waiting_members(run.tx, &run.tenant).await?;
        }
        run.reach(OnboardingState::TenantActivated)
    }
}
