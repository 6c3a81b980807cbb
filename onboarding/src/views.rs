//! Tenants and workflows as the API shows them. A tenant comes with its workflows and billing.

use billing_adapter::{BillingAccount, SyncStatus};
use foundation::db::Read;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Error, Permission, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::{
    Metadata, OnboardingState, Slug, Status, Suspension, Tenant, TenantChanges, TenantFilter,
};
use utoipa::ToSchema;

use crate::workflow::{Receipt, Workflow, WorkflowKind, WorkflowStatus, WorkflowStep};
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
    /// The tenant's latest tier change or offboarding. Only system admins see it.
    pub workflow: Option<WorkflowSummary>,
    /// The reasons why the tenant is suspended. Empty if it is not.
    pub suspensions: Vec<Suspension>,
    pub billing: BillingSummary,
    /// Your own data about the tenant. The tenant's users can read it.
    #[schema(value_type = Object)]
    pub metadata: Metadata,
    pub created_at: DateTime,
    pub updated_at: DateTime,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct OnboardingSummary {
    /// The last state that the onboarding has reached.
    pub state: OnboardingState,
    pub status: WorkflowStatus,
    /// What went wrong, while the status is `failed` or `retrying`.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct WorkflowSummary {
    pub kind: WorkflowKind,
    pub status: WorkflowStatus,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct BillingSummary {
    pub status: SyncStatus,
    /// Why the sync with the billing provider has failed or is still pending.
    /// Only system admins see it.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Workflow)]
pub struct WorkflowView {
    pub kind: WorkflowKind,
    /// The state that the last completed step reached.
    pub state: Option<String>,
    pub status: WorkflowStatus,
    /// What went wrong, while the status is `failed` or `retrying`.
    pub error: Option<String>,
    /// The step that is being run or undone, or that failed. Null once the workflow has finished.
    pub current: Option<String>,
    /// Whether the workflow is being rolled back, or has been. Retrying a failed rollback continues
    /// the rollback.
    pub undoing: bool,
    /// Whether the workflow is paused because the installation was restored from a backup.
    /// `tenantry reconcile --release` lets it continue.
    #[serde(default)]
    pub is_held: bool,
    /// The tier that a tier change leads to.
    pub tier: Option<String>,
    /// When an offboarding's retention ends.
    pub delete_after: Option<DateTime>,
    pub receipt: Receipt,
    pub started_at: DateTime,
    pub finished_at: Option<DateTime>,
    /// All of the workflow's steps, in order.
    pub steps: Vec<WorkflowStep>,
}

impl From<Workflow> for WorkflowView {
    fn from(workflow: Workflow) -> Self {
        let last_completed = workflow.steps.iter().rfind(|step| step.completed_at.is_some());
        Self {
            kind: workflow.kind,
            state: last_completed.map(|step| step.state.clone()),
            status: workflow.status,
            current: workflow.finished_at.is_none().then(|| workflow.step_name().to_owned()),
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
    /// Whether one of the tenant's workflows is in progress, so that the view will soon change.
    pub fn is_changing(&self) -> bool {
        self.onboarding.status.is_in_progress()
            || self.workflow.as_ref().is_some_and(|workflow| workflow.status.is_in_progress())
    }

    /// `later_workflow` is the tier change or offboarding to show, if there is one.
    pub(crate) fn new(
        tenant: Tenant,
        onboarding: &Workflow,
        later_workflow: Option<&Workflow>,
        billing: Option<&BillingAccount>,
    ) -> Self {
        let billing = match billing {
            Some(account) => {
                BillingSummary { status: account.status, error: account.error.clone() }
            }
            // A tenant that was deleted before it got a billing account has nothing left to sync.
            None if tenant.status == Status::Deleted => {
                BillingSummary { status: SyncStatus::Synced, error: None }
            }
            None => BillingSummary { status: SyncStatus::Pending, error: None },
        };
        Self {
            id: tenant.id,
            slug: tenant.slug,
            name: tenant.name,
            tier: tenant.tier,
            status: tenant.status,
            onboarding: OnboardingSummary {
                state: tenant.state,
                status: onboarding.status,
                error: onboarding.error.clone(),
            },
            workflow: later_workflow.map(|workflow| WorkflowSummary {
                kind: workflow.kind,
                status: workflow.status,
                error: workflow.cause(),
            }),
            suspensions: tenant.suspensions.0,
            billing,
            metadata: tenant.metadata.0,
            created_at: tenant.created_at,
            updated_at: tenant.updated_at,
        }
    }
}

impl Onboarding {
    pub async fn tenant(&self, actor: &Actor, id: TenantId) -> Result<TenantView> {
        let tenant = self.services.tenants.get(actor, id).await?;
        load_view(&self.services.cx.db, actor, tenant).await
    }

    pub async fn tenants(
        &self,
        actor: &Actor,
        filter: TenantFilter,
        paging: &Paging,
    ) -> Result<Page<TenantView>> {
        let Page { items, next_cursor } = self.services.tenants.list(actor, filter, paging).await?;
        let items = load_views(&self.services.cx.db, actor, items).await?;
        Ok(Page { items, next_cursor })
    }

    pub async fn update(
        &self,
        actor: &Actor,
        id: TenantId,
        changes: TenantChanges,
    ) -> Result<TenantView> {
        let tenant = self.services.tenants.update(actor, id, changes).await?;
        load_view(&self.services.cx.db, actor, tenant).await
    }

    /// The tenant's latest workflow of this kind.
    pub async fn workflow(
        &self,
        actor: &Actor,
        id: TenantId,
        kind: WorkflowKind,
    ) -> Result<WorkflowView> {
        match kind {
            WorkflowKind::Onboarding => actor.require(Permission::ReadOnboarding, id)?,
            WorkflowKind::TierChange | WorkflowKind::Offboarding => {
                actor.require(Permission::ReadWorkflows, id)?
            }
        }
        let mut workflow = store::latest(&self.services.cx.db, id, kind).await?;
        if !actor.can_global(Permission::ReadOperatorDetails) {
            // Errors can name the operator's paths and servers, which a tenant must not see.
            workflow.error = None;
            for step in workflow.steps.iter_mut() {
                step.error = None;
            }
        }
        Ok(workflow.into())
    }
}

/// Loads the tenant's workflows and billing account, leaving out what `actor` may not see.
pub(crate) async fn load_view(db: &impl Read, actor: &Actor, tenant: Tenant) -> Result<TenantView> {
    let mut views = load_views(db, actor, vec![tenant]).await?;
    views.pop().ok_or_else(|| Error::not_found("tenant"))
}

async fn load_views(
    db: &impl Read,
    actor: &Actor,
    tenants: Vec<Tenant>,
) -> Result<Vec<TenantView>> {
    let ids: Vec<_> = tenants.iter().map(|tenant| tenant.id).collect();
    let workflows = store::of_tenants(db, &ids).await?;
    // The tenants are read again, after their workflows. Otherwise a view could show a completed
    // workflow next to the tenant as it was before that workflow completed.
    let tenants = tenants::find_many(db, &ids).await?;
    let mut accounts = billing_adapter::find_many(db, &ids).await?;

    if !actor.can_global(Permission::ReadOperatorDetails) {
        for account in &mut accounts {
            account.error = None;
        }
    }

    let sees_later_workflows = actor.can_global(Permission::ReadWorkflows);
    let mut views = Vec::new();
    for id in ids {
        let Some(tenant) = tenants.iter().find(|tenant| tenant.id == id) else { continue };
        let (onboardings, later_workflows): (Vec<_>, Vec<_>) = workflows
            .iter()
            .filter(|workflow| workflow.tenant_id == id)
            .partition(|workflow| workflow.kind == WorkflowKind::Onboarding);
        let Some(onboarding) = onboardings.first() else { continue };
        let later_workflow =
            if sees_later_workflows { unfinished_or_latest(&later_workflows) } else { None };
        let account = accounts.iter().find(|account| account.tenant_id == id);
        views.push(TenantView::new(tenant.clone(), onboarding, later_workflow, account));
    }
    Ok(views)
}

/// `workflows` must be sorted oldest first.
fn unfinished_or_latest<'a>(workflows: &[&'a Workflow]) -> Option<&'a Workflow> {
    let unfinished = workflows.iter().rfind(|workflow| workflow.finished_at.is_none());
    unfinished.or(workflows.last()).copied()
}
