//! The workflow engine: runs a tenant's workflow forwards or backwards until it has to stop.
//!
//! A workflow is a stored list of steps and a position in that list. The engine runs the step at
//! that position, records the result, and repeats until the workflow finishes, fails or has to
//! wait. A rollback walks the same list backwards and calls each step's `undo`.
//!
//! # Invariants
//!
//! **A tenant has at most one unfinished workflow, and one transaction works on it at a time.**
//! Every caller locks the tenant's row before it reads the workflow, and keeps the lock until it
//! commits. A second workflow is rejected under that lock. The one exception is an offboarding,
//! which may replace a failed workflow and marks it as finished first.
//!
//! **A step's effects commit together with the record that it ran.** Steps write only to
//! Tenantry's own database, in the engine's transaction. After a crash, either both are there or
//! neither is. For the same reason, all steps that can finish at once share one commit. A
//! savepoint before each step lets the engine discard the writes of a step that fails, keep those
//! of the earlier steps, and record the error.
//!
//! **No transaction stays open while outside work runs.** A step that needs a driver queues a job
//! for it and returns [`Progress::Waiting`]. The event that this job records queues the next
//! [`Advance`], which calls the same step again to look at the result. Steps do not wait for
//! Stripe or for email at all: they only queue the jobs.
//!
//! **A workflow that can continue is never forgotten.** Whatever it waits for is a row in the
//! outbox, committed along with the workflow: a driver's job, an [`Alarm`], or an [`Advance`] that
//! is to be retried. An `Advance` carries only the tenant's id and reads the rest from the
//! database, so one that is late or repeated does no harm. In return, every step must be safe to
//! call again. A worker that has lost its job's lease cannot commit.
//!
//! **Each kind of workflow has a point of no return.** Until that step completes, the workflow can
//! be rolled back. After it, the workflow can only be retried. A failed workflow waits for an
//! admin, with one exception: a tier change that fails before its point of no return rolls itself
//! back, because the tenant's writes may be blocked while its data is copied.
//!
//! **Nothing is destroyed on the evidence of a backup.** A restored installation is on hold (see
//! [`foundation::hold`]), since its workflows may have ended differently after the backup was
//! made. The engine checks the hold before each step that can destroy data.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, MAX_ATTEMPTS};
use foundation::{Actor, Result, TenantId, hold, trace};
use provisioning::Progress;
use serde::{Deserialize, Serialize};
use tenants::Tenant;
use tracing::Instrument;

use crate::events::{Transition, WorkflowEvent};
use crate::steps::StepContext;
use crate::workflow::{Workflow, WorkflowStatus};
use crate::{Onboarding, statistics, store};

/// The job that runs the tenant's unfinished workflow as far as it can go.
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

/// A scheduled job that queues an [`Advance`] when its time comes.
///
/// The `Advance` cannot be scheduled directly. Jobs with the same ordering key run oldest first,
/// so it would block the tenant's other `Advance` jobs until then.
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

/// What the engine does when a step returns an error.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnError {
    /// Roll back to the savepoint before the step, and record the error on the workflow.
    Record { attempt: i32 },
    /// Return at once. This mode saves the cost of savepoints, but the step's partial writes stay
    /// in the transaction, so the caller must drop it.
    Abort,
}

impl OnError {
    fn has_attempts_left(self) -> bool {
        matches!(self, Self::Record { attempt } if attempt < MAX_ATTEMPTS)
    }
}

/// Why the engine stopped running steps.
pub(crate) enum RunOutcome {
    /// The workflow has finished, has failed, or waits for a job that is already queued.
    Settled,
    /// The caller must have the workflow run again later. A step returned a temporary error (any
    /// error, with [`OnError::Abort`]), or the installation is on hold.
    RunAgain(Failure),
}

/// What one call of a step returned.
enum StepOutcome {
    Progress(Progress),
    Error(Failure),
}

pub async fn on_alarm(onboarding: Onboarding, job: Alarm, lease: Lease) -> Result<(), Failure> {
    let mut tx = onboarding.services.cx.db.begin().await?;
    tx.enqueue(&Advance { tenant: job.tenant }).await?;
    lease.complete(tx).await
}

pub async fn advance(onboarding: Onboarding, job: Advance, lease: Lease) -> Result<(), Failure> {
    let mut tx = onboarding.services.cx.db.begin().await?;
    let mut tenant = tenants::lock(&mut tx, job.tenant).await?;
    let Some(mut workflow) = store::unfinished(&tx, job.tenant).await? else {
        return lease.complete(tx).await;
    };

    let on_error = OnError::Record { attempt: lease.attempt };
    match onboarding.run_workflow(&mut tx, &mut tenant, &mut workflow, on_error).await? {
        RunOutcome::Settled => lease.complete(tx).await,
        RunOutcome::RunAgain(failure) => lease.commit(tx, Some(failure)).await,
    }
}

impl Onboarding {
    /// Runs the workflow in a request's transaction, so that the response already shows its
    /// effect. A job takes over if the workflow has to run again.
    pub(crate) async fn run_in_request(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
    ) -> Result<()> {
        match self.run_workflow(tx, tenant, workflow, OnError::Record { attempt: 1 }).await? {
            RunOutcome::Settled => Ok(()),
            RunOutcome::RunAgain(_) => tx.enqueue(&Advance { tenant: tenant.id }).await,
        }
    }

    /// Runs steps until the workflow has to stop, then saves the workflow and the tenant.
    ///
    /// The caller must have locked the tenant in `tx`, or created it there.
    pub(crate) async fn run_workflow(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
        on_error: OnError,
    ) -> Result<RunOutcome> {
        let tenant_before = tenant.clone();
        let outcome = self.run_steps(tx, tenant, workflow, on_error).await?;
        if on_error == OnError::Abort && matches!(outcome, RunOutcome::RunAgain(_)) {
            return Ok(outcome);
        }

        store::save(tx, workflow).await?;
        if workflow.status == WorkflowStatus::RolledBack {
            tx.record(&Actor::System, WorkflowEvent::new(Transition::RolledBack, workflow)).await?;
            // If the customer chose the new tier at Stripe, the billing account shows the failure.
            if let Some(cause) = workflow.cause() {
                self.services.billing.record_failed_tier_change(tx, tenant.id, &cause).await?;
            }
        }
        if *tenant != tenant_before {
            tenants::save(tx, tenant).await?;
        }
        Ok(outcome)
    }

    async fn run_steps(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
        on_error: OnError,
    ) -> Result<RunOutcome> {
        while workflow.is_runnable() {
            if workflow.next_step_can_destroy(tx.now()) && hold::is_active(tx).await? {
                workflow.hold();
                return Ok(RunOutcome::RunAgain(hold::wait()));
            }

            let span = step_span(workflow);
            match self.run_step(tx, tenant, workflow, on_error).instrument(span).await? {
                StepOutcome::Progress(Progress::Done) => {
                    statistics::record_step_duration(tx, workflow);
                    workflow.step_done(tx.now());
                }
                StepOutcome::Progress(Progress::Waiting) => {
                    workflow.mark_running();
                    break;
                }
                StepOutcome::Progress(Progress::Until(due)) => {
                    workflow.status = WorkflowStatus::Waiting;
                    tx.discard::<Alarm>(tenant.id).await?;
                    tx.enqueue_at(&Alarm { tenant: tenant.id }, due).await?;
                    break;
                }
                StepOutcome::Progress(Progress::Retrying { cause, attempt }) => {
                    workflow.step_retried_by_driver(cause, attempt);
                    break;
                }
                StepOutcome::Progress(Progress::Failed { cause }) => {
                    fail_step(tx, workflow, cause).await?;
                }
                StepOutcome::Error(failure) => {
                    if on_error == OnError::Abort {
                        return Ok(RunOutcome::RunAgain(failure));
                    }
                    if !failure.is_permanent() && on_error.has_attempts_left() {
                        workflow.step_retried_by_engine(failure.cause.clone());
                        return Ok(RunOutcome::RunAgain(failure));
                    }
                    fail_step(tx, workflow, failure.cause).await?;
                }
            }
        }
        Ok(RunOutcome::Settled)
    }

    /// Calls the current step once, in the workflow's direction.
    async fn run_step(
        &self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        workflow: &mut Workflow,
        on_error: OnError,
    ) -> Result<StepOutcome> {
        let step = self.steps.find(workflow.kind, workflow.step_name())?;
        let is_new_attempt = workflow.enter_step(tx.now());
        let uses_savepoint = on_error != OnError::Abort;
        if uses_savepoint {
            tx.savepoint().await?;
        }

        // The step changes copies of the tenant and the receipt, which an error discards.
        let mut context = StepContext {
            services: &self.services,
            tx,
            tenant: tenant.clone(),
            input: &workflow.input,
            receipt: workflow.receipt.0.clone(),
            workflow_started_at: workflow.created_at,
            is_new_attempt,
        };
        let result = if workflow.undoing {
            step.undo(&mut context).await
        } else {
            step.run(&mut context).await
        };

        match result {
            Ok(progress) => {
                *tenant = context.tenant;
                workflow.receipt.0 = context.receipt;
                Ok(StepOutcome::Progress(progress))
            }
            Err(failure) => {
                if uses_savepoint {
                    tx.rollback_to_savepoint().await?;
                }
                Ok(StepOutcome::Error(failure))
            }
        }
    }
}

/// A span for the current step, in the trace of the request that started the workflow.
fn step_span(workflow: &Workflow) -> tracing::Span {
    let span =
        tracing::debug_span!("step", otel.name = workflow.step_name(), undoing = workflow.undoing);
    trace::join_trace(span, workflow.input.trace.as_deref())
}

/// Records that the current step has failed and will not be retried automatically.
async fn fail_step(tx: &mut Tx, workflow: &mut Workflow, cause: String) -> Result<()> {
    tracing::warn!(step = workflow.step_name(), cause, "{} failed", workflow.kind);
    workflow.step_failed(cause);
    tx.record(&Actor::System, WorkflowEvent::new(Transition::Failed, workflow)).await?;
    workflow.roll_back_if_tier_change();
    Ok(())
}
