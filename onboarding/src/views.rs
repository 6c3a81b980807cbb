//! A tenant as callers see it: its record joined with its onboarding and billing.

use billing_adapter::{BillingAccount, SyncStatus};
use foundation::db::Read;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Error, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::{
    Metadata, OnboardingState, Slug, Status, Suspension, Tenant, TenantChanges, TenantFilter,
};
use utoipa::ToSchema;

use crate::workflow::{Kind, Receipt, Workflow, WorkflowStatus, WorkflowStep};
use crate::{Onboarding, store};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Tenant)]
pub struct TenantView {
    pub id: TenantId,
    pub slug: Slug,
    pub name: String,
    pub tier: String,
    pub status: Status,
    pub onboarding: OnboardingSummary,
    /// Its latest tier change or offboarding. Only system admins see it.
    pub workflow: Option<WorkflowSummary>,
    /// Why it is suspended.
    pub suspensions: Vec<Suspension>,
    pub billing: BillingSummary,
    /// The operator's own data. The tenant's users can read it.
    #[schema(value_type = Object)]
    pub metadata: Metadata,
    pub created_at: DateTime,
    pub updated_at: DateTime,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct OnboardingSummary {
    /// The last state reached.
    pub state: OnboardingState,
    pub status: WorkflowStatus,
    /// The cause, while it is failed or being retried.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct WorkflowSummary {
    pub kind: Kind,
    pub status: WorkflowStatus,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct BillingSummary {
    pub status: SyncStatus,
    /// Why it has failed or is still pending. Only system admins see it.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Workflow)]
pub struct WorkflowView {
    pub kind: Kind,
    /// The last state reached.
    pub state: Option<String>,
    pub status: WorkflowStatus,
    /// The cause, while it is failed or being retried.
    pub error: Option<String>,
    /// The step that is being run or undone, or that failed. Null once it is over.
    pub current: Option<String>,
    /// Whether it is being rolled back or was. Retrying a failed rollback continues the rollback.
    pub undoing: bool,
    /// Whether it waits for the release of an installation that was restored from a backup.
    #[serde(default)]
    pub is_held: bool,
    /// The tier that a tier change leads to.
    pub tier: Option<String>,
    /// When an offboarding's retention ends.
    pub delete_after: Option<DateTime>,
    pub receipt: Receipt,
    pub started_at: DateTime,
    pub finished_at: Option<DateTime>,
    /// All of them, in order.
    pub steps: Vec<WorkflowStep>,
}

impl From<Workflow> for WorkflowView {
    fn from(workflow: Workflow) -> Self {
        let reached = workflow.steps.iter().rfind(|step| step.completed_at.is_some());
        Self {
            kind: workflow.kind,
            state: reached.map(|step| step.state.clone()),
            status: workflow.status,
            current: workflow.finished_at.is_none().then(|| workflow.step().to_owned()),
            error: workflow.cause(),
            is_held: workflow.is_held(),
            tier: workflow.input.tier.clone(),
            delete_after: workflow.input.delete_after,
            receipt: workflow.receipt.0,
            undoing: workflow.undoing,
            started_at: workflow.created_at,
            finished_at: workflow.finished_at,
            steps: workflow.steps.0,
        }
    }
}

impl TenantView {
    /// Whether a workflow is moving it on without anyone's help.
    pub fn is_changing(&self) -> bool {
        self.onboarding.status.is_moving()
            || self.workflow.as_ref().is_some_and(|w| w.status.is_moving())
    }

    pub(crate) fn new(
        tenant: Tenant,
        onboarding: &Workflow,
        later: Option<&Workflow>,
        billing: Option<&BillingAccount>,
    ) -> Self {
        let (status, error) = (onboarding.status, onboarding.error.clone());
        let onboarding = OnboardingSummary { state: tenant.state, status, error };
        let Tenant { id, slug, name, tier, status, metadata, created_at, updated_at, .. } = tenant;
        let unbilled =
            if status == Status::Deleted { SyncStatus::Synced } else { SyncStatus::Pending };
        let billing = BillingSummary {
            status: billing.map_or(unbilled, |account| account.status),
            error: billing.and_then(|account| account.error.clone()),
        };
        let (metadata, suspensions) = (metadata.0, tenant.suspensions.0);
        let workflow =
            later.map(|w| WorkflowSummary { kind: w.kind, status: w.status, error: w.cause() });
        Self {
            id,
            slug,
            name,
            tier,
            status,
            onboarding,
            workflow,
            suspensions,
            billing,
            metadata,
            created_at,
            updated_at,
        }
    }
}

impl Onboarding {
    pub async fn tenant(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        view(&self.services.cx.db, actor, self.services.tenants.get(actor, id).await?).await
    }

    pub async fn tenants(
        &self,
        actor: &Actor,
        filter: TenantFilter,
        paging: &Paging,
    ) -> Result<Page<TenantView>> {
        let Page { items, next_cursor } = self.services.tenants.list(actor, filter, paging).await?;
        Ok(Page { items: views(&self.services.cx.db, actor, items).await?, next_cursor })
    }

    pub async fn update(
        &self,
        actor: &Actor,
        id: TenantId,
        to: TenantChanges,
    ) -> Result<TenantView> {
        view(&self.services.cx.db, actor, self.services.tenants.update(actor, id, to).await?).await
    }

    /// The tenant's latest workflow of this kind.
    pub async fn workflow(&self, actor: &Actor, id: TenantId, kind: Kind) -> Result<WorkflowView> {
        match kind {
            Kind::Onboarding => actor.require_admin_of(id)?,
            Kind::TierChange | Kind::Offboarding => actor.require_operator_of(id)?,
        }
        let mut workflow = store::latest(&self.services.cx.db, id, kind).await?;
        if !actor.is_system_admin() {
            // Causes name the operator's paths and servers.
            workflow.error = None;
            workflow.steps.iter_mut().for_each(|step| step.error = None);
        }
        Ok(workflow.into())
    }
}

pub(crate) async fn view(db: &impl Read, actor: &Actor, tenant: Tenant) -> Result<TenantView> {
    views(db, actor, vec![tenant]).await?.pop().ok_or_else(|| Error::not_found("tenant"))
}

async fn views(db: &impl Read, actor: &Actor, tenants: Vec<Tenant>) -> Result<Vec<TenantView>> {
    let ids: Vec<_> = tenants.iter().map(|tenant| tenant.id).collect();
    let workflows = store::of_tenants(db, &ids).await?;
    // Read again, so that no workflow shows as over beside the tenant as it was before.
    let latest = tenants::find_many(db, &ids).await?;
    let mut accounts = billing_adapter::find_many(db, &ids).await?;
    accounts
        .iter_mut()
        .filter(|_| !actor.is_system_admin())
        .for_each(|account| account.error = None);
    let view = |id: &TenantId| {
        let own = || workflows.iter().filter(|workflow| workflow.tenant_id == *id);
        let onboarding = own().find(|workflow| workflow.kind == Kind::Onboarding)?;
        let later =
            own().filter(|workflow| workflow.kind != Kind::Onboarding && actor.is_system_admin());
        let later = later.max_by_key(|workflow| workflow.finished_at.is_none());
        let tenant = latest.iter().find(|tenant| tenant.id == *id)?.clone();
        Some(TenantView::new(
            tenant,
            onboarding,
            later,
            accounts.iter().find(|a| a.tenant_id == *id),
        ))
    };
    Ok(ids.iter().filter_map(view).collect())
}
