//! Reconciliation: comparing the tiers, the registry and what really exists.

mod api;
mod inspect;
mod store;
mod survey;

use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Result, TenantId, id_type, text_enum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

pub(crate) use api::routes;
pub(crate) use inspect::inspect;
pub(crate) use survey::survey;

use crate::events::ReconciliationStarted;
use crate::{Provisioning, Resource, ResourceId};

id_type!(ReconciliationId);

/// What to mend. By default a reconciliation changes nothing.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Repairs {
    /// Provision again what is registered but gone. It comes back empty.
    pub recreate_missing: bool,
    /// Destroy what this installation made but the registry does not know.
    pub remove_orphans: bool,
}

#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Reconciliation {
    pub id: ReconciliationId,
    #[sqlx(flatten)]
    pub repairs: Repairs,
    /// How many resources have been checked.
    pub checked: i64,
    /// How many of them have a provisioner whose `check` does not say whether they exist.
    pub unanswered: i64,
    #[serde(skip)]
    outstanding: i32,
    #[serde(skip)]
    next_cursor: Option<String>,
    pub created_at: DateTime,
    /// Null until it is over.
    pub finished_at: Option<DateTime>,
}

text_enum! {
    /// `missing` should exist and does not, `orphaned` is the reverse, `misplaced` is not where its
    /// tier says, and `unknown` could not be checked.
    FindingKind {
        Missing = "missing",
        Orphaned = "orphaned",
        Misplaced = "misplaced",
        Unbilled = "unbilled",
        StillBilled = "still_billed",
        Unknown = "unknown",
    }
}

#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Finding {
    #[serde(skip)]
    id: Uuid,
    pub kind: FindingKind,
    /// The resource's name, or `billing`.
    pub subject: String,
    pub tenant_id: Option<TenantId>,
    pub resource_id: Option<ResourceId>,
    pub detail: String,
    /// Whether a repair was made or begun.
    pub repaired: bool,
}

/// Another service's look at a tenant, as part of a reconciliation.
#[async_trait::async_trait]
pub trait Auditor: Send + Sync {
    async fn audit(&self, tenant: &tenants::Tenant) -> Option<Finding>;
}

impl Finding {
    pub fn new(
        kind: FindingKind,
        subject: &str,
        tenant_id: Option<TenantId>,
        detail: String,
    ) -> Self {
        let (id, subject) = (Uuid::now_v7(), subject.to_owned());
        Self { id, kind, subject, tenant_id, resource_id: None, detail, repaired: false }
    }

    fn about(kind: FindingKind, row: &Resource, detail: String) -> Self {
        Self { resource_id: Some(row.id), ..Self::new(kind, &row.name, row.tenant_id, detail) }
    }
}

impl Provisioning {
    pub async fn reconcile(
        &self,
        actor: &Actor,
        repairs: Repairs,
        idempotency: &Idempotency,
    ) -> Result<Reconciliation> {
        actor.require_system_admin()?;
        let (mut tx, id) = (self.cx.db.begin().await?, ReconciliationId::random());
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, id.0).await? {
            return store::find(&tx, ReconciliationId(earlier)).await;
        }
        let reconciliation = store::insert(&mut tx, id, repairs).await?;
        tx.enqueue(&survey::Survey { id, cursor: None }).await?;
        tx.record(actor, ReconciliationStarted { tenant_id: None, id, repairs }).await?;
        tx.commit().await.map(|()| reconciliation)
    }

    pub async fn reconciliation(
        &self,
        actor: &Actor,
        id: ReconciliationId,
    ) -> Result<Reconciliation> {
        actor.require_system_admin()?;
        store::find(&self.cx.db, id).await
    }

    pub async fn findings(
        &self,
        actor: &Actor,
        id: ReconciliationId,
        paging: &Paging,
    ) -> Result<Page<Finding>> {
        self.reconciliation(actor, id).await?;
        store::findings(&self.cx.db, id, paging).await
    }
}
