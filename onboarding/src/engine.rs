//! The one engine: runs a tenant's workflow forwards or backwards until it has to stop.
//!
//! Steps only touch our database, so as many as can finish share one transaction. A step that
//! needs outside work queues it and waits; the work's event queues the next [`Advance`].

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, MAX_ATTEMPTS};
use foundation::{Actor, Result, TenantId, hold, trace};
use provisioning::Progress;
use serde::{Deserialize, Serialize};
use tenants::Tenant;
use tracing::Instrument;

use crate::events::{Turn, WorkflowTurned};
use crate::steps::{Run, StepResult};
use crate::workflow::{Workflow, WorkflowStatus};
use crate::{Onboarding, statistics, store};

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

/// An [`Advance`] for later. It has no ordering key, so that it holds none up meanwhile.
#[derive(Serialize, Deserialize)]
pub struct Alarm {
    tenant: TenantId,
}

impl Job for Alarm {
    const KIND: &'static str = "workflow.alarm";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

/// What becomes of a step's error.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnError {
    /// The step is undone to a savepoint, and the workflow records the error of this attempt.
    Record { attempt: i32 },
    /// Nothing is undone, which spares the savepoints, so the transaction must be dropped.
    GiveUp,
}

pub async fn ring(onboarding: Onboarding, job: Alarm, lease: Lease) -> Result<(), Failure> {
    let mut tx = onboarding.services.cx.db.begin().await?;
    tx.enqueue(&Advance { tenant: job.tenant }).await?;
    lease.commit(tx, None).await
}

pub async fn advance(onboarding: Onboarding, job: Advance, lease: Lease) -> Result<(), Failure> {
    let mut tx = onboarding.services.cx.db.begin().await?;
    let mut tenant = tenants::lock(&mut tx, job.tenant).await?;
    let retry = match store::unfinished(&tx, job.tenant).await? {
        Some(mut workflow) => {
            let on_error = OnError::Record { attempt: lease.attempt };
            onboarding.drive(&mut tx, &mut tenant, &mut workflow, on_error).await?
        }
        None => None,
    };
    lease.commit(tx, retry).await
}

impl Onboarding {
    /// Takes the workflow as far as it goes within a request, so that the answer shows its effect.
    pub(crate) async fn drive_now(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
    ) -> Result<()> {
        match self.drive(tx, tenant, workflow, OnError::Record { attempt: 1 }).await? {
            Some(_) => tx.enqueue(&Advance { tenant: tenant.id }).await,
            None => Ok(()),
        }
    }

    /// Runs steps and saves the result. Gives the failure, if it is worth another attempt.
    pub(crate) async fn drive(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
        on_error: OnError,
    ) -> Result<Option<Failure>> {
        let (before, mut retry) = (tenant.clone(), None);
        let may_retry = matches!(on_error, OnError::Record { attempt } if attempt < MAX_ATTEMPTS);
        while workflow.can_go_on() {
            if workflow.next_step_can_destroy(tx.now()) && hold::is_active(tx).await? {
                workflow.hold();
                retry = Some(hold::wait());
                break;
            }
            let span = tracing::debug_span!(
                "step",
                otel.name = workflow.step(),
                undoing = workflow.undoing
            );
            let span = trace::rejoin(span, workflow.input.trace.as_deref());
            match self.run_step(tx, tenant, workflow, on_error).instrument(span).await? {
                Ok(Progress::Done) => {
                    statistics::time_step(tx, workflow);
                    workflow.step_done(tx.now());
                    continue;
                }
                Ok(Progress::Waiting) => workflow.go_on(),
                Ok(Progress::Until(due)) => {
                    workflow.status = WorkflowStatus::Waiting;
                    tx.discard::<Alarm>(tenant.id).await?;
                    tx.enqueue_at(&Alarm { tenant: tenant.id }, due).await?;
                }
                Ok(Progress::Retrying { cause, attempt }) => {
                    workflow.step_retrying(cause, Some(attempt))
                }
                Err(failure) if on_error == OnError::GiveUp => return Ok(Some(failure)),
                Err(failure) if !failure.is_permanent() && may_retry => {
                    workflow.step_retrying(failure.cause.clone(), None);
                    retry = Some(failure);
                }
                Ok(Progress::Failed { cause }) | Err(Failure { cause, .. }) => {
                    tracing::warn!(step = workflow.step(), cause, "{} failed", workflow.kind);
                    workflow.step_failed(cause);
                    tx.record(&Actor::System, WorkflowTurned::new(Turn::Failed, workflow)).await?;
                    workflow.undo_if_it_cannot_wait();
                    continue;
                }
            }
            break;
        }
        store::save(tx, workflow).await?;
        if workflow.status == WorkflowStatus::RolledBack {
            tx.record(&Actor::System, WorkflowTurned::new(Turn::RolledBack, workflow)).await?;
            if let Some(cause) = workflow.cause() {
                self.services.billing.refuse_plan(tx, tenant.id, &cause).await?;
            }
        }
        if *tenant != before {
            tenants::save(tx, tenant).await?;
        }
        Ok(retry)
    }

    async fn run_step(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
        on_error: OnError,
    ) -> Result<StepResult> {
        let step = self.steps.find(workflow.kind, workflow.step())?;
        let fresh = workflow.enter_step(tx.now());
        let is_careful = on_error != OnError::GiveUp;
        if is_careful {
            tx.savepoint().await?;
        }
        let mut run = Run {
            services: &self.services,
            tx,
            tenant: tenant.clone(),
            input: &workflow.input,
            receipt: workflow.receipt.0.clone(),
            began: workflow.created_at,
            fresh,
        };
        let result =
            if workflow.undoing { step.undo(&mut run).await } else { step.run(&mut run).await };
        match result {
            Ok(_) => (*tenant, workflow.receipt.0) = (run.tenant, run.receipt),
            Err(_) if is_careful => tx.back_to_savepoint().await?,
            Err(_) => {}
        }
        Ok(result)
    }
}
