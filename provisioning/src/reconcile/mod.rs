//! Reconciliation: comparing the tiers, the registry and what really exists.
//!
//! The first job asks every database what it says of itself (`comparison`). Where that contradicts
//! the registry, the tenant has `diverged`: no advice is given for it, and no other repair touches
//! it, until the registry has been brought forward (`catch_up`). The later jobs walk the tenants a
//! batch at a time (`survey`), and ask each resource's driver whether it exists (`inspect`).

mod addresses;
mod api;
mod candidates;
mod catch_up;
mod comparison;
mod inspect;
mod orphans;
mod store;
mod survey;
mod tiers;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Result, TenantId, hold, id_type, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Tenant;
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
    /// Close what this installation made but the registry does not know, and destroy it with its
    /// data after the resource's `keep_removed`. A tenant's live copy is left alone.
    pub remove_orphans: bool,
    /// Bring the registry forward to what the databases say of themselves. It destroys nothing.
    pub update_registry: bool,
    /// Update the registry, and then let a restored installation run the jobs that it holds.
    #[sqlx(rename = "release_hold")]
    pub release: bool,
}

impl Repairs {
    fn updates_registry(self) -> bool {
        self.update_registry || self.release
    }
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
    /// Whether the installation is restored from a backup, and still holds its jobs.
    #[serde(default)]
    #[sqlx(skip)]
    pub is_held: bool,
}

text_enum! {
    /// `missing` should exist and does not, `orphaned` is the reverse, `misplaced` is not where its
    /// tier says, and `unknown` could not be checked. `diverged` says something else of itself than
    /// the registry does. `unprotected` is a pool table that does not keep tenants apart. `held` is
    /// a removal that goes ahead once a restored installation is released.
    FindingKind {
        Missing = "missing",
        Orphaned = "orphaned",
        Misplaced = "misplaced",
        Diverged = "diverged",
        Unprotected = "unprotected",
        Held = "held",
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

/// The part that the services above provisioning take in a reconciliation.
#[async_trait::async_trait]
pub trait Auditor: Send + Sync {
    /// What is wrong with the tenant's billing.
    async fn audit(&self, tenant: &Tenant) -> Option<Finding>;

    /// The data that the tenant's unfinished workflow will remove, as a sentence.
    async fn pending_removal(
        &self,
        tenant: &Tenant,
        resources: &[Resource],
    ) -> Result<Option<String>>;

    /// The tenant's databases show that it is in use on `tier`. This ends the tier change or the
    /// offboarding that the registry still had under way, and saves the tenant on that tier.
    async fn catch_up(&self, tx: &mut Tx, tenant: &mut Tenant, tier: &str) -> Result<()>;
}

/// Whether no operation has begun or ended on a tenant's rows between two readings.
fn same_history(before: &[Resource], after: &[Resource]) -> bool {
    let history = |row: &Resource| (row.id, row.role, row.operation, row.stamps.clone());
    before.iter().map(history).eq(after.iter().map(history))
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
        let mut reconciliation = store::insert(&mut tx, id, repairs).await?;
        reconciliation.is_held = hold::is_active(&tx).await?;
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
        let reconciliation = store::find(&self.cx.db, id).await?;
        Ok(Reconciliation { is_held: hold::is_active(&self.cx.db).await?, ..reconciliation })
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
