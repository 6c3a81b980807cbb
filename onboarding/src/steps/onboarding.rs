//! The five steps of onboarding. Each is named after the state that it reaches.

use async_trait::async_trait;
use foundation::Actor;
use foundation::outbox::Failure;
use identity::Invitee;
use provisioning::{Progress, Role};
use tenants::events::TenantActivated;
use tenants::{OnboardingState, Status};

use super::{Step, StepContext, StepResult};

pub fn steps() -> Vec<Box<dyn Step>> {
    vec![
        Box::new(CreateTenant),
        Box::new(Provision),
        Box::new(InitializeBilling),
        Box::new(CreateAdmin),
        Box::new(Activate),
    ]
}

impl<'a> StepContext<'a> {
    /// Completes the step, and stores on the tenant how far its onboarding has come.
    fn complete_with(&mut self, state: OnboardingState) -> StepResult {
        self.tenant.state = state;
        Ok(Progress::Done)
    }

    fn admin(&self) -> Result<&'a Invitee, Failure> {
        self.input.admin.as_ref().ok_or_else(|| Failure::permanent("the workflow names no admin"))
    }
}

/// The request itself inserts the tenant, so that it can reject a slug that is taken. This step
/// exists for its `undo`.
struct CreateTenant;

#[async_trait]
impl Step for CreateTenant {
    fn name(&self) -> &'static str {
        OnboardingState::TenantCreated.as_str()
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        context.complete_with(OnboardingState::TenantCreated)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        context.delete_tenant().await
    }
}

struct Provision;

#[async_trait]
impl Step for Provision {
    fn name(&self) -> &'static str {
        OnboardingState::TenantProvisioned.as_str()
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        let tenant = &context.tenant;
        let progress = provisioning
            .provision(context.tx, tenant.id, &tenant.tier, context.is_new_attempt)
            .await?;
        match progress {
            Progress::Done => context.complete_with(OnboardingState::TenantProvisioned),
            unfinished => Ok(unfinished),
        }
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        // A rehearsal also tries out a move, so its tenant may have incoming resources.
        context.abandon_resources(&[Role::Current, Role::Incoming]).await
    }
}

struct InitializeBilling;

#[async_trait]
impl Step for InitializeBilling {
    fn name(&self) -> &'static str {
        OnboardingState::BillingInitialized.as_str()
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let tier = context.services.tenants.tiers.get(&context.tenant.tier)?;
        let admin = context.admin()?;
        let adopted =
            context.input.imported.as_ref().and_then(|imported| imported.billing.as_ref());
        context
            .services
            .billing
            .open(context.tx, &context.tenant, tier, &admin.email, adopted)
            .await?;
        context.complete_with(OnboardingState::BillingInitialized)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        context.services.billing.cancel(context.tx, context.tenant.id).await?;
        Ok(Progress::Done)
    }
}

struct CreateAdmin;

#[async_trait]
impl Step for CreateAdmin {
    fn name(&self) -> &'static str {
        OnboardingState::UserCreated.as_str()
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let tier = context.services.tenants.tiers.get(&context.tenant.tier)?;
        let admin = context.admin()?;
        let identity = &context.services.identity;
        let id = context.tenant.id;
        let founder = context.input.founder;
        let connection = context.input.connection.as_ref();
        identity
            .admin
            .set_up_tenant(context.tx, id, tier.directory, admin, founder, connection)
            .await?;
        context.complete_with(OnboardingState::UserCreated)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        context.erase_users().await
    }
}

struct Activate;

#[async_trait]
impl Step for Activate {
    fn name(&self) -> &'static str {
        OnboardingState::TenantActivated.as_str()
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let identity = &context.services.identity;
        if context.tenant.status == Status::Onboarding {
            context.tenant.status = context.tenant.active_or_suspended();
            let activated = TenantActivated {
                tenant_id: context.tenant.id,
                slug: context.tenant.slug.clone(),
                tier: context.tenant.tier.clone(),
            };
            context.tx.record(&Actor::System, activated).await?;
            if context.input.founder.is_some() {
                let founder = context.admin()?;
                identity.authn.send_ready_email(context.tx, &context.tenant, founder).await?;
            }
        }

        // An import sends invitations only if it was asked to.
        if context.input.imported.as_ref().is_none_or(|imported| imported.invite) {
            identity.admin.invite_waiting_members(context.tx, &context.tenant).await?;
        }
        context.complete_with(OnboardingState::TenantActivated)
    }
}
