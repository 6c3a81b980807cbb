//! Operations on a tenant after its onboarding: change its tier, suspend, resume and offboard it.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::idempotency::Idempotency;
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId};
use provisioning::ChangeKind;
use tenants::{OnboardingState, Status, Suspension, Tenant};

use crate::engine::Advance;
use crate::events::{Transition, WorkflowEvent};
use crate::views::{TenantView, load_view};
use crate::workflow::{Workflow, WorkflowInput, WorkflowKind, WorkflowStatus};
use crate::{Onboarding, store};

/// How long an offboarded tenant's data is kept, unless the request says otherwise.
pub const DEFAULT_RETENTION: TimeDelta = TimeDelta::days(30);

impl Onboarding {
    /// Starts a tier change.
    ///
    /// `tier` may be the tenant's current tier, if the config has changed that tier's resources.
    pub async fn change_tier(
        &self,
        actor: &Actor,
        id: TenantId,
        tier: &str,
        idempotency: &Idempotency,
    ) -> Result<TenantView> {
        actor.require(Permission::ChangeTier, id)?;
        // Planning reads the tenant's own databases, so it must happen before the transaction.
        // Its error is raised only after the idempotency check. Otherwise a repeated request would
        // be rejected because of the tier change that the first request started.
        let plan = self.plan_tier_change(actor, id, tier).await;

        let cx = &self.services.cx;
        let mut tx = cx.db.begin().await?;
        let tenant = tenants::lock(&mut tx, id).await?;
        let is_repeat = idempotency.claim(cx, &mut tx, actor, id.0).await?.is_some();
        if is_repeat {
            return load_view(&tx, actor, tenant).await;
        }

        let plan = plan?;
        if !plan.possible {
            let detail =
                format!("The tenant's data cannot be moved. {}", plan.obstacles().join("; "));
            return Err(Error::with_code(ErrorCode::TierChangeBlocked, detail));
        }
        let keeps_all_resources =
            plan.resources.iter().all(|resource| resource.change == ChangeKind::Keep);
        if plan.from == plan.to && keeps_all_resources {
            return Err(Error::with_code(
                ErrorCode::SameTier,
                format!("The tenant is on {tier} already."),
            ));
        }
        require_no_unfinished_workflow(&tx, &tenant).await?;

        let input = WorkflowInput {
            tier: Some(tier.to_owned()),
            plan: Some(self.services.provisioning.resource_plan(tier, &plan.resources)?),
            ..WorkflowInput::default()
        };
        let workflow =
            self.new_workflow(&mut tx, actor, id, WorkflowKind::TierChange, input).await?;
        store::save(&mut tx, &workflow).await?;
        tx.enqueue(&Advance { tenant: id }).await?;

        let view = load_view(&tx, actor, tenant).await?;
        tx.commit().await?;
        Ok(view)
    }

    /// Suspends the tenant now, and deletes it once `retention` has passed.
    pub async fn offboard(
        &self,
        actor: &Actor,
        id: TenantId,
        retention: TimeDelta,
    ) -> Result<TenantView> {
        actor.require(Permission::OffboardTenant, id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        tenant.require_not_deleted()?;

        // An offboarding supersedes a failed onboarding or tier change.
        if let Some(mut earlier) = store::unfinished(&tx, id).await? {
            if earlier.status != WorkflowStatus::Failed || earlier.kind == WorkflowKind::Offboarding
            {
                return Err(earlier.already_running_error());
            }
            earlier.finished_at = Some(tx.now());
            store::save(&mut tx, &earlier).await?;
        }

        // A tenant that was never active has no data worth keeping, so it gets no retention.
        let was_active = tenant.state == OnboardingState::TenantActivated;
        let delete_after = was_active.then(|| tx.now() + retention);
        let input = WorkflowInput { delete_after, ..WorkflowInput::default() };
        let mut workflow =
            self.new_workflow(&mut tx, actor, id, WorkflowKind::Offboarding, input).await?;
        self.run_in_request(&mut tx, &mut tenant, &mut workflow).await?;

        let view = load_view(&tx, actor, tenant).await?;
        tx.commit().await?;
        Ok(view)
    }

    /// Cancels an offboarding whose retention has not ended. A tenant that was suspended before
    /// the offboarding stays suspended.
    pub async fn cancel_offboarding(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        actor.require(Permission::OffboardTenant, id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        self.undo_offboarding(&mut tx, actor, &mut tenant).await?;

        let view = load_view(&tx, actor, tenant).await?;
        tx.commit().await?;
        self.services.provisioning.write_stamps(id).await;
        Ok(view)
    }

    pub async fn suspend(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        let tenant = self.services.tenants.suspend(actor, id).await?;
        load_view(&self.services.cx.db, actor, tenant).await
    }

    /// Lifts every suspension, and cancels an offboarding that can still be cancelled.
    pub async fn resume(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        actor.require(Permission::SuspendTenant, id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        if tenant.status == Status::Offboarding {
            actor.require(Permission::OffboardTenant, id)?;
            self.undo_offboarding(&mut tx, actor, &mut tenant).await?;
        }
        tenant.resume(&mut tx, actor, Suspension::ALL).await?;

        let view = load_view(&tx, actor, tenant).await?;
        tx.commit().await?;
        self.services.provisioning.write_stamps(id).await;
        Ok(view)
    }

    async fn undo_offboarding(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        tenant: &mut Tenant,
    ) -> Result<()> {
        let unfinished = store::unfinished(tx, tenant.id).await?;
        let offboarding = unfinished.filter(|workflow| workflow.kind == WorkflowKind::Offboarding);
        let Some(mut workflow) = offboarding else {
            return Err(Error::with_code(
                ErrorCode::NotOffboarding,
                "The tenant is not being offboarded.",
            ));
        };

        workflow.start_undoing()?;
        tx.record(actor, WorkflowEvent::new(Transition::RollbackStarted, &workflow)).await?;
        self.run_in_request(tx, tenant, &mut workflow).await?;
        if workflow.finished_at.is_some() {
            store::reopen_superseded(tx, tenant.id).await?;
        }
        Ok(())
    }

    /// Creates a workflow and records its `started` event. The caller saves or runs it.
    async fn new_workflow(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        kind: WorkflowKind,
        input: WorkflowInput,
    ) -> Result<Workflow> {
        let workflow = Workflow::new(id, kind, self.steps.names(kind), input, tx.now());
        tx.record(actor, WorkflowEvent::new(Transition::Started, &workflow)).await?;
        Ok(workflow)
    }
}

/// Fails if the tenant has an unfinished workflow, or is deleted.
pub(crate) async fn require_no_unfinished_workflow(db: &impl Read, tenant: &Tenant) -> Result<()> {
    tenant.require_not_deleted()?;
    match store::unfinished(db, tenant.id).await? {
        Some(workflow) => Err(workflow.already_running_error()),
        None => Ok(()),
    }
}
