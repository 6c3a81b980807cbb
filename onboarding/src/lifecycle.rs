//! What system admins do with a tenant after its onboarding: change its tier, resume, offboard.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::idempotency::Idempotency;
use foundation::{Actor, Error, Result, TenantId};
use provisioning::ChangeKind;
use tenants::{OnboardingState, Status, Suspension, Tenant};

use crate::engine::Advance;
use crate::events::{Turn, WorkflowTurned};
use crate::views::{TenantView, view};
use crate::workflow::{Input, Kind, Workflow, WorkflowStatus};
use crate::{Onboarding, store};

pub const DEFAULT_RETENTION: TimeDelta = TimeDelta::days(30);

impl Onboarding {
    /// Its own tier is a change too, if the config has changed that tier's resources.
    pub async fn change_tier(
        &self,
        actor: &Actor,
        id: TenantId,
        tier: &str,
        idempotency: &Idempotency,
    ) -> Result<TenantView> {
        actor.require_operator_of(id)?;
        // It reads the tenant's data, so it comes before the transaction; but a repeated request
        // must not be refused for the change that it began.
        let plan = self.plan_tier_change(actor, id, tier).await;
        let cx = &self.services.cx;
        let mut tx = cx.db.begin().await?;
        let tenant = tenants::lock(&mut tx, id).await?;
        if idempotency.claim(cx, &mut tx, actor, id.0).await?.is_some() {
            return view(&tx, actor, tenant).await;
        }
        let plan = plan?;
        if !plan.possible {
            let detail =
                format!("The tenant's data cannot be moved. {}", plan.obstacles().join("; "));
            return Err(Error::conflict("tier_change_blocked", detail));
        }
        if plan.from == plan.to && plan.resources.iter().all(|r| r.change == ChangeKind::Keep) {
            return Err(Error::conflict("same_tier", format!("The tenant is on {tier} already.")));
        }
        require_idle(&tx, &tenant).await?;
        let plan = self.services.provisioning.resource_plan(tier, &plan.resources)?;
        let input = Input { tier: Some(tier.to_owned()), plan: Some(plan), ..Input::default() };
        let workflow = self.begin(&mut tx, actor, id, Kind::TierChange, input).await?;
        store::save(&mut tx, &workflow).await?;
        tx.enqueue(&Advance { tenant: id }).await?;
        let tenant = view(&tx, actor, tenant).await?;
        tx.commit().await.map(|()| tenant)
    }

    pub async fn offboard(
        &self,
        actor: &Actor,
        id: TenantId,
        retention: TimeDelta,
    ) -> Result<TenantView> {
        actor.require_operator_of(id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        tenant.require_not_deleted()?;
        if let Some(mut earlier) = store::unfinished(&tx, id).await? {
            if earlier.status != WorkflowStatus::Failed || earlier.kind == Kind::Offboarding {
                return Err(earlier.is_in_the_way());
            }
            earlier.finished_at = Some(tx.now());
            store::save(&mut tx, &earlier).await?;
        }
        // A tenant that was never active has nothing to retain, and nothing to go back to.
        let was_active = tenant.state == OnboardingState::TenantActivated;
        let input =
            Input { delete_after: was_active.then(|| tx.now() + retention), ..Input::default() };
        let mut workflow = self.begin(&mut tx, actor, id, Kind::Offboarding, input).await?;
        self.drive_now(&mut tx, &mut tenant, &mut workflow).await?;
        let tenant = view(&tx, actor, tenant).await?;
        tx.commit().await.map(|()| tenant)
    }

    /// Ends an offboarding that is still in its retention. A suspension from before stays.
    pub async fn cancel_offboarding(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        actor.require_operator_of(id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        self.take_back(&mut tx, actor, &mut tenant).await?;
        let tenant = view(&tx, actor, tenant).await?;
        tx.commit().await?;
        self.services.provisioning.write_stamps(id).await;
        Ok(tenant)
    }

    pub async fn suspend(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        view(&self.services.cx.db, actor, self.services.tenants.suspend(actor, id).await?).await
    }

    /// Lifts every suspension, and cancels an offboarding that can still be cancelled.
    pub async fn resume(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        actor.require_operator_of(id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, id).await?;
        if tenant.status == Status::Offboarding {
            self.take_back(&mut tx, actor, &mut tenant).await?;
        }
        tenant.resume(&mut tx, actor, Suspension::ALL).await?;
        let tenant = view(&tx, actor, tenant).await?;
        tx.commit().await?;
        self.services.provisioning.write_stamps(id).await;
        Ok(tenant)
    }

    async fn take_back(&self, tx: &mut Tx, actor: &Actor, tenant: &mut Tenant) -> Result<()> {
        let workflow =
            store::unfinished(tx, tenant.id).await?.filter(|w| w.kind == Kind::Offboarding);
        let not_leaving =
            || Error::conflict("not_offboarding", "The tenant is not being offboarded.");
        let mut workflow = workflow.ok_or_else(not_leaving)?;
        workflow.undo()?;
        tx.record(actor, WorkflowTurned::new(Turn::RollbackStarted, &workflow)).await?;
        self.drive_now(tx, tenant, &mut workflow).await?;
        if workflow.finished_at.is_some() {
            store::reopen_superseded(tx, tenant.id).await?;
        }
        Ok(())
    }

    async fn begin(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        kind: Kind,
        input: Input,
    ) -> Result<Workflow> {
        let workflow = Workflow::new(id, kind, self.steps.names(kind), input, tx.now());
        tx.record(actor, WorkflowTurned::new(Turn::Started, &workflow)).await.map(|()| workflow)
    }
}

pub(crate) async fn require_idle(db: &impl Read, tenant: &Tenant) -> Result<()> {
    tenant.require_not_deleted()?;
    store::unfinished(db, tenant.id).await?.map_or(Ok(()), |workflow| Err(workflow.is_in_the_way()))
}
