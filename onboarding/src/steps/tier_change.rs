//! The steps of a tier change. Until the switch, the tenant lives wholly on its old tier.

use async_trait::async_trait;
use foundation::Actor;
use foundation::outbox::Failure;
use provisioning::{Progress, ResourcePlan, Role};
use tenants::events::TierChanged;

use super::{Run, Step, StepResult};

pub const SWITCHED: &str = "TIER_SWITCHED";

pub fn steps() -> Vec<Box<dyn Step>> {
    vec![
        Box::new(Provision),
        Box::new(MoveData),
        Box::new(Switch),
        Box::new(Refresh),
        Box::new(Retire),
    ]
}

impl<'a> Run<'a> {
    fn new_tier(&self) -> Result<&'a str, Failure> {
        self.input.tier.as_deref().ok_or_else(|| Failure::permanent("the workflow names no tier"))
    }

    /// A change that was begun before plans were stored has only the config to go by. Its incoming
    /// rows still decide which copy is the live one.
    fn plan(&self) -> Result<ResourcePlan, Failure> {
        match &self.input.plan {
            Some(plan) => Ok(plan.clone()),
            None => Ok(self.services.provisioning.resource_plan(self.new_tier()?, &[])?),
        }
    }
}

struct Provision;

#[async_trait]
impl Step for Provision {
    fn name(&self) -> &'static str {
        "RESOURCES_PROVISIONED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let provisioning = &run.services.provisioning;
        let tier = run.new_tier()?;
        let plan = run.plan()?;
        Ok(provisioning.provision_incoming(run.tx, run.tenant.id, tier, &plan, run.fresh).await?)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        run.abandon(&[Role::Incoming]).await
    }
}

struct MoveData;

#[async_trait]
impl Step for MoveData {
    fn name(&self) -> &'static str {
        "DATA_MOVED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        Ok(run.services.provisioning.move_data(run.tx, run.tenant.id, run.fresh).await?)
    }

    async fn undo(&self, run: &mut Run<'_>) -> StepResult {
        Ok(run.services.provisioning.abort_move(run.tx, run.tenant.id, run.fresh).await?)
    }
}

/// The registry, the tier and the bill change in one commit.
struct Switch;

#[async_trait]
impl Step for Switch {
    fn name(&self) -> &'static str {
        SWITCHED
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let (tenant_id, to) = (run.tenant.id, run.new_tier()?);
        let plan = run.plan()?;
        run.services.provisioning.switch(run.tx, tenant_id, to, &plan).await?;
        let from = std::mem::replace(&mut run.tenant.tier, to.to_owned());
        run.services
            .billing
            .follow(run.tx, &run.tenant, run.services.tenants.tiers.get(to)?)
            .await?;
        if from != to {
            run.tx
                .record(&Actor::System, TierChanged { tenant_id, from, to: to.to_owned() })
                .await?;
        }
        Ok(Progress::Done)
    }
}

struct Refresh;

#[async_trait]
impl Step for Refresh {
    fn name(&self) -> &'static str {
        "RESOURCES_UPDATED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        Ok(run.services.provisioning.refresh(run.tx, run.tenant.id, run.began, run.fresh).await?)
    }
}

struct Retire;

#[async_trait]
impl Step for Retire {
    fn name(&self) -> &'static str {
        "OLD_RESOURCES_RETIRED"
    }

    async fn run(&self, run: &mut Run<'_>) -> StepResult {
        let provisioning = &run.services.provisioning;
        let plan = run.plan()?;
        let teardown = provisioning.retire(run.tx, run.tenant.id, &plan, run.fresh).await?;
        run.put_on_receipt(teardown)
    }
}
