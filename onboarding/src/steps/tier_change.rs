//! The steps of a tier change. The tenant stays entirely on its old tier until the switch.

use async_trait::async_trait;
use foundation::Actor;
use foundation::outbox::Failure;
use provisioning::{Progress, ResourcePlan, Role};
use tenants::events::TierChanged;

use super::{Step, StepContext, StepResult};

pub const TIER_SWITCHED: &str = "TIER_SWITCHED";

pub fn steps() -> Vec<Box<dyn Step>> {
    vec![
        Box::new(ProvisionNewResources),
        Box::new(MoveData),
        Box::new(SwitchTier),
        Box::new(UpdateKeptResources),
        Box::new(RetireOldResources),
    ]
}

impl<'a> StepContext<'a> {
    fn new_tier(&self) -> Result<&'a str, Failure> {
        self.input.tier.as_deref().ok_or_else(|| Failure::permanent("the workflow names no tier"))
    }

    /// The stored plan. A tier change that an older Tenantry started has none, so its plan is built
    /// from the config. The registry's incoming rows still decide which copy becomes the live one.
    fn plan(&self) -> Result<ResourcePlan, Failure> {
        match &self.input.plan {
            Some(plan) => Ok(plan.clone()),
            None => Ok(self.services.provisioning.resource_plan(self.new_tier()?, &[])?),
        }
    }
}

struct ProvisionNewResources;

#[async_trait]
impl Step for ProvisionNewResources {
    fn name(&self) -> &'static str {
        "RESOURCES_PROVISIONED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        let tier = context.new_tier()?;
        let plan = context.plan()?;
        let progress = provisioning
            .provision_incoming(context.tx, context.tenant.id, tier, &plan, context.is_new_attempt)
            .await?;
        Ok(progress)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        context.abandon_resources(&[Role::Incoming]).await
    }
}

struct MoveData;

#[async_trait]
impl Step for MoveData {
    fn name(&self) -> &'static str {
        "DATA_MOVED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        Ok(provisioning.move_data(context.tx, context.tenant.id, context.is_new_attempt).await?)
    }

    async fn undo(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        Ok(provisioning.abort_move(context.tx, context.tenant.id, context.is_new_attempt).await?)
    }
}

/// Changes the resource registry, the tenant's tier and its billing plan in one commit.
struct SwitchTier;

#[async_trait]
impl Step for SwitchTier {
    fn name(&self) -> &'static str {
        TIER_SWITCHED
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let services = context.services;
        let tenant_id = context.tenant.id;
        let to = context.new_tier()?;
        let plan = context.plan()?;

        services.provisioning.switch(context.tx, tenant_id, to, &plan).await?;
        let from = std::mem::replace(&mut context.tenant.tier, to.to_owned());
        let tier = services.tenants.tiers.get(to)?;
        services.billing.change_tier(context.tx, &context.tenant, tier).await?;

        if from != to {
            let changed = TierChanged { tenant_id, from, to: to.to_owned() };
            context.tx.record(&Actor::System, changed).await?;
        }
        Ok(Progress::Done)
    }
}

/// Tells the provisioners of the resources that the tenant keeps about its new tier.
struct UpdateKeptResources;

#[async_trait]
impl Step for UpdateKeptResources {
    fn name(&self) -> &'static str {
        "RESOURCES_UPDATED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        let started_at = context.workflow_started_at;
        let progress = provisioning
            .refresh(context.tx, context.tenant.id, started_at, context.is_new_attempt)
            .await?;
        Ok(progress)
    }
}

/// Takes the old resources out of use. They are retained for as long as the plan says.
struct RetireOldResources;

#[async_trait]
impl Step for RetireOldResources {
    fn name(&self) -> &'static str {
        "OLD_RESOURCES_RETIRED"
    }

    async fn run(&self, context: &mut StepContext<'_>) -> StepResult {
        let provisioning = &context.services.provisioning;
        let plan = context.plan()?;
        let teardown = provisioning
            .retire_outgoing(context.tx, context.tenant.id, &plan, context.is_new_attempt)
            .await?;
        context.add_to_receipt(teardown)
    }
}
