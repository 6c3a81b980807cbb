//! The one engine: runs a tenant's workflow forwards or backwards until it has to stop.
//!
//! Steps only touch our database, so as many as can finish share one transaction. A step that
//! needs outside work queues it and waits; the work's event queues the next [`Advance`].

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::{Actor, Result, TenantId};
use provisioning::Progress;
use serde::{Deserialize, Serialize};
use tenants::Tenant;

use crate::events::{Turn, WorkflowTurned};
use crate::steps::{Run, StepResult};
use crate::workflow::{Workflow, WorkflowStatus};
use crate::{Onboarding, store};

/// A transient failure becomes an admin's business after about four minutes.
const MAX_ATTEMPTS: i32 = 9;

/// Looks at the tenant's workflow and does what can be done. An extra one is harmless.
#[derive(Serialize, Deserialize)]
pub struct Advance {
    pub tenant: TenantId,
}

impl Job for Advance {
    const KIND: &'static str = "workflow.advance";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }

    fn ordering_key(&self) -> Option<String> {
        Some(self.tenant.to_string())
    }
}

pub async fn advance(onboarding: Onboarding, job: Advance, lease: Lease) -> Result<(), Failure> {
    let mut tx = onboarding.services.cx.db.begin().await?;
    let mut tenant = tenants::lock(&mut tx, job.tenant).await?;
    let mut retry = None;
    if let Some(mut workflow) = store::unfinished(&tx, job.tenant).await? {
        let before = tenant.clone();
        retry = onboarding.run_steps(&mut tx, &mut tenant, &mut workflow, lease.attempt).await?;
        store::save(&mut tx, &workflow).await?;
        if tenant != before {
            tenants::save(&mut tx, &mut tenant).await?;
        }
    }
    match retry {
        Some(_) => lease.fence(&mut tx).await?,
        None => lease.finish(&mut tx).await?,
    }
    tx.commit().await?;
    retry.map_or(Ok(()), Err)
}

impl Onboarding {
    /// Gives the failure, if the job should be tried again for it.
    async fn run_steps(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
        job_attempt: i32,
    ) -> Result<Option<Failure>> {
        while workflow.status.is_moving() {
            match self.run_step(tx, tenant, workflow).await? {
                Ok(Progress::Done) => workflow.step_done(tx.now()),
                Ok(Progress::Waiting) => {
                    workflow.go_on();
                    break;
                }
                Ok(Progress::Retrying { cause, attempt }) => {
                    workflow.step_retrying(cause, Some(attempt));
                    break;
                }
                Err(failure) if !failure.is_permanent() && job_attempt < MAX_ATTEMPTS => {
                    workflow.step_retrying(failure.cause.clone(), None);
                    return Ok(Some(failure));
                }
                Ok(Progress::Failed { cause }) | Err(Failure { cause, .. }) => {
                    tracing::warn!(step = workflow.step(), cause, "{} failed", workflow.kind);
                    workflow.step_failed(cause);
                    tx.record(&Actor::System, WorkflowTurned::new(Turn::Failed, workflow)).await?;
                }
            }
        }
        if workflow.status == WorkflowStatus::RolledBack {
            tx.record(&Actor::System, WorkflowTurned::new(Turn::RolledBack, workflow)).await?;
        }
        Ok(None)
    }

    /// A step that gives an error leaves nothing of this call behind.
    async fn run_step(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
    ) -> Result<StepResult> {
        let step = self.steps.find(workflow.kind, workflow.step())?;
        let fresh = workflow.enter_step(tx.now());
        tx.savepoint().await?;
        let (services, input) = (&*self.services, &workflow.input.0);
        let mut run = Run { services, tx, tenant: tenant.clone(), input, fresh };
        let result =
            if workflow.undoing { step.undo(&mut run).await } else { step.run(&mut run).await };
        match result {
            Ok(_) => *tenant = run.tenant,
            Err(_) => tx.back_to_savepoint().await?,
        }
        Ok(result)
    }
}
