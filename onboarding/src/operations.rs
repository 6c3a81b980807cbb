//! Operations that start an onboarding, and that retry or roll back a workflow of any kind.

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::{Actor, Invalid, Permission, Result, TenantId};
use identity::{NewConnection, Person};
use serde::{Deserialize, Serialize};
use tenants::{Draft, Metadata, OnboardingState, Tenant, Tenants};
use tracing::Instrument;
use utoipa::ToSchema;

use crate::engine::{Advance, OnError, RunOutcome};
use crate::events::{Transition, WorkflowEvent};
use crate::views::{TenantView, load_view};
use crate::workflow::{Workflow, WorkflowInput, WorkflowKind};
use crate::{Onboarding, statistics, store};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTenant {
    /// The name that people see: up to 200 characters, in any script.
    pub name: String,
    /// The name of a tier in the config.
    pub tier: String,
    /// The tenant's first admin, who is invited once the tenant is active.
    pub admin: Person,
    /// The tenant's name in URLs, which must be a DNS label. By default it is derived from `name`.
    pub slug: Option<String>,
    /// Your own data about the tenant, up to 16 KiB.
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Metadata>,
    /// The tenant's identity provider, if its tier has single sign-on.
    pub connection: Option<NewConnection>,
}

impl Onboarding {
    /// Creates the tenant and starts its onboarding.
    pub async fn onboard(
        &self,
        actor: &Actor,
        new: NewTenant,
        idempotency: &Idempotency,
    ) -> Result<TenantView> {
        actor.require_global(Permission::CreateTenants)?;
        let (draft, input) = self.validate_new_tenant(new).await?;
        let db = &self.services.cx.db;
        let id = TenantId::random();

        // The fast path runs the steps here, without savepoints. A tenant whose resources are all
        // pooled needs no driver, so its whole onboarding is this one commit.
        let mut tx = db.begin().await?;
        if let Some(earlier) = self.claim_idempotency_key(&mut tx, actor, id, idempotency).await? {
            return Ok(earlier);
        }
        let (mut tenant, mut workflow) =
            self.create_tenant(&mut tx, actor, id, draft.clone(), input.clone()).await?;
        let outcome =
            self.run_workflow(&mut tx, &mut tenant, &mut workflow, OnError::Abort).await?;
        if matches!(outcome, RunOutcome::Settled) {
            let billing = billing_adapter::find_many(&tx, &[id]).await?.pop();
            tx.commit().await?;
            return Ok(TenantView::new(tenant, &workflow, None, billing.as_ref()));
        }

        // A step failed. Discard everything and store only the tenant. A job then runs the steps
        // with savepoints, so that it can record the error if it happens again.
        drop(tx);
        let mut tx = db.begin().await?;
        if let Some(earlier) = self.claim_idempotency_key(&mut tx, actor, id, idempotency).await? {
            return Ok(earlier);
        }
        let view = self.queue_onboarding(&mut tx, actor, id, draft, input).await?;
        tx.commit().await?;
        Ok(view)
    }

    async fn validate_new_tenant(&self, new: NewTenant) -> Result<(Draft, WorkflowInput)> {
        let identity = &self.services.identity;
        let mut invalid = Invalid::default();
        let metadata = new.metadata.unwrap_or_default();
        let slug = new.slug.as_deref();
        let draft = self.services.tenants.draft(&mut invalid, &new.name, &new.tier, slug, metadata);
        let admin = identity.records.check_person(new.admin, &mut invalid, "admin.");
        let (draft, admin) = invalid.finish(draft.zip(admin))?;

        let connection = match new.connection {
            Some(connection) => Some(identity.admin.draft_connection(&new.tier, connection).await?),
            None => None,
        };
        Ok((draft, WorkflowInput { admin: Some(admin), connection, ..WorkflowInput::default() }))
    }

    /// Ties the request's idempotency key to `id`. If an earlier request used the same key,
    /// returns the tenant that it created instead.
    async fn claim_idempotency_key(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        idempotency: &Idempotency,
    ) -> Result<Option<TenantView>> {
        let Some(earlier_id) = idempotency.claim(&self.services.cx, tx, actor, id.0).await? else {
            return Ok(None);
        };
        let tenant = tenants::find(tx, TenantId(earlier_id)).await?;
        Ok(Some(load_view(tx, actor, tenant).await?))
    }

    /// Creates the tenant, and queues a job for the remaining steps of its onboarding.
    pub(crate) async fn queue_onboarding(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        draft: Draft,
        input: WorkflowInput,
    ) -> Result<TenantView> {
        let (tenant, workflow) = self.create_tenant(tx, actor, id, draft, input).await?;
        store::save(tx, &workflow).await?;
        tx.enqueue(&Advance { tenant: id }).await?;
        Ok(TenantView::new(tenant, &workflow, None, None))
    }

    /// Inserts the tenant, which is the first step of its onboarding. Returns the workflow with
    /// that step completed, but does not save it.
    async fn create_tenant(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        draft: Draft,
        input: WorkflowInput,
    ) -> Result<(Tenant, Workflow)> {
        foundation::http::add_tenant_to_logs(id);
        let span =
            tracing::debug_span!("step", otel.name = OnboardingState::TenantCreated.as_str());
        let tenant = Tenants::create(tx, actor, id, draft).instrument(span).await?;

        let kind = WorkflowKind::Onboarding;
        let mut workflow =
            Workflow::new(id, kind, self.steps.names(kind), input, tenant.created_at);
        workflow.enter_step(tenant.created_at);
        statistics::record_step_duration(tx, &workflow);
        workflow.step_done(tx.now());
        Ok((tenant, workflow))
    }

    /// Continues a failed or retrying workflow from the step that failed.
    pub async fn retry(
        &self,
        actor: &Actor,
        id: TenantId,
        kind: WorkflowKind,
    ) -> Result<TenantView> {
        self.apply_transition(actor, id, kind, Transition::Retried, Workflow::retry).await
    }

    /// Starts to undo a failed or retrying workflow.
    pub async fn roll_back(
        &self,
        actor: &Actor,
        id: TenantId,
        kind: WorkflowKind,
    ) -> Result<TenantView> {
        let transition = Transition::RollbackStarted;
        self.apply_transition(actor, id, kind, transition, Workflow::roll_back).await
    }

    /// Applies `change` to the tenant's latest workflow of this kind, and has it run at once.
    async fn apply_transition(
        &self,
        actor: &Actor,
        id: TenantId,
        kind: WorkflowKind,
        transition: Transition,
        change: fn(&mut Workflow) -> Result<()>,
    ) -> Result<TenantView> {
        actor.require(Permission::ManageWorkflows, id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let tenant = tenants::lock(&mut tx, id).await?;

        let mut workflow = store::latest(&tx, id, kind).await?;
        change(&mut workflow)?;
        store::save(&mut tx, &workflow).await?;
        tx.record(actor, WorkflowEvent::new(transition, &workflow)).await?;
        tx.enqueue_urgently(&Advance { tenant: id }).await?;

        let view = load_view(&tx, actor, tenant).await?;
        tx.commit().await?;
        Ok(view)
    }
}
