//! What system admins do with workflows: start one, retry it, roll it back.

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::{Actor, Invalid, Result, TenantId};
use identity::{NewConnection, Person};
use serde::{Deserialize, Serialize};
use tenants::{Draft, Metadata, OnboardingState, Tenant, Tenants};
use tracing::Instrument;
use utoipa::ToSchema;

use crate::engine::{Advance, OnError};
use crate::events::{Turn, WorkflowTurned};
use crate::views::{TenantView, view};
use crate::workflow::{Input, Kind, Workflow};
use crate::{Onboarding, statistics, store};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTenant {
    /// Up to 200 characters, in any script.
    pub name: String,
    pub tier: String,
    /// The tenant's first admin, who is invited once the tenant is active.
    pub admin: Person,
    /// A DNS label. By default it is derived from the name.
    pub slug: Option<String>,
    /// Your own data, up to 16 KiB.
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
        actor.require_system_admin()?;
        let (mut invalid, metadata) = (Invalid::default(), new.metadata.unwrap_or_default());
        let tenants = &self.services.tenants;
        let draft =
            tenants.draft(&mut invalid, &new.name, &new.tier, new.slug.as_deref(), metadata);
        let admin = self.services.identity.check_person(new.admin, &mut invalid, "admin.");
        let (draft, admin) = invalid.finish(draft.zip(admin))?;
        let connection = match new.connection {
            Some(given) => Some(self.services.identity.draft_connection(&new.tier, given).await?),
            None => None,
        };

        let (cx, id) = (&self.services.cx, TenantId::random());
        let input = Input { admin: Some(admin), connection, ..Input::default() };
        // A pooled tenant takes one commit. If a step fails, a job meets that again and records it.
        let mut tx = cx.db.begin().await?;
        if let Some(earlier) = self.earlier(&mut tx, actor, id, idempotency).await? {
            return Ok(earlier);
        }
        let (mut tenant, mut workflow) =
            self.first_step(&mut tx, actor, id, draft.clone(), input.clone()).await?;
        if self.drive(&mut tx, &mut tenant, &mut workflow, OnError::GiveUp).await?.is_none() {
            let billing = billing_adapter::find_many(&tx, &[id]).await?.pop();
            tx.commit().await?;
            return Ok(TenantView::new(tenant, &workflow, None, billing.as_ref()));
        }
        drop(tx);

        let mut tx = cx.db.begin().await?;
        if let Some(earlier) = self.earlier(&mut tx, actor, id, idempotency).await? {
            return Ok(earlier);
        }
        let tenant = self.start(&mut tx, actor, id, draft, input).await?;
        tx.commit().await.map(|()| tenant)
    }

    /// The tenant that the same request has made before. If there is none, `id` will be it.
    async fn earlier(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        idempotency: &Idempotency,
    ) -> Result<Option<TenantView>> {
        let Some(earlier) = idempotency.claim(&self.services.cx, tx, actor, id.0).await? else {
            return Ok(None);
        };
        view(tx, actor, tenants::find(tx, TenantId(earlier)).await?).await.map(Some)
    }

    /// Leaves all but the first step to a job.
    pub(crate) async fn start(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        draft: Draft,
        input: Input,
    ) -> Result<TenantView> {
        let (tenant, workflow) = self.first_step(tx, actor, id, draft, input).await?;
        store::save(tx, &workflow).await?;
        tx.enqueue(&Advance { tenant: id }).await?;
        Ok(TenantView::new(tenant, &workflow, None, None))
    }

    async fn first_step(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: TenantId,
        draft: Draft,
        input: Input,
    ) -> Result<(Tenant, Workflow)> {
        foundation::http::note_tenant(id);
        let span =
            tracing::debug_span!("step", otel.name = OnboardingState::TenantCreated.as_str());
        let tenant = Tenants::create(tx, actor, id, draft).instrument(span).await?;
        let steps = self.steps.names(Kind::Onboarding);
        let mut workflow = Workflow::new(id, Kind::Onboarding, steps, input, tenant.created_at);
        workflow.enter_step(tenant.created_at);
        statistics::time_step(tx, &workflow);
        workflow.step_done(tx.now());
        Ok((tenant, workflow))
    }

    pub async fn retry(&self, actor: &Actor, id: TenantId, kind: Kind) -> Result<TenantView> {
        self.turn(actor, id, kind, Turn::Retried, Workflow::retry).await
    }

    pub async fn roll_back(&self, actor: &Actor, id: TenantId, kind: Kind) -> Result<TenantView> {
        self.turn(actor, id, kind, Turn::RollbackStarted, Workflow::roll_back).await
    }

    async fn turn(
        &self,
        actor: &Actor,
        id: TenantId,
        kind: Kind,
        turn: Turn,
        transition: fn(&mut Workflow) -> Result<()>,
    ) -> Result<TenantView> {
        actor.require_operator_of(id)?;
        let mut tx = self.services.cx.db.begin().await?;
        let tenant = tenants::lock(&mut tx, id).await?;
        let mut workflow = store::latest(&tx, id, kind).await?;
        transition(&mut workflow)?;
        store::save(&mut tx, &workflow).await?;
        tx.record(actor, WorkflowTurned::new(turn, &workflow)).await?;
        tx.enqueue_urgently(&Advance { tenant: id }).await?;
        let tenant = view(&tx, actor, tenant).await?;
        tx.commit().await?;
        Ok(tenant)
    }
}
