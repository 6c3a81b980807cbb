//! Reconciliation: comparing the registry with the config, and with what really exists.
//!
//! A reconciliation is a chain of jobs. The first job reads every database's witness record, in
//! which the database says whose it is and which operation last changed it. The jobs then go
//! through the tenants in batches, and ask each resource's driver whether the resource exists. Each
//! difference is stored as a [`Finding`].
//!
//! # Invariants
//!
//! **Only the requested repairs are made.** Without [`Repairs`], a reconciliation does not change
//! any tenant's resources.
//!
//! **A stale registry is fixed before anything else.** If a database contradicts the registry, its
//! tenant has *diverged*, and the registry's rows for that tenant cannot be trusted. Advice or a
//! repair based on those rows could destroy the live copy. So a diverged tenant is skipped by every
//! other check until the registry has been updated.
//!
//! **Updating the registry destroys nothing.** The copy that the tenant used last becomes current.
//! Every other copy is retained, which means closed to writes and kept. A retained copy gets an
//! expiry time only if it is empty, or if its own record says that it was already given up.
//!
//! **Normal work is not mistaken for divergence.** Databases are read without locks while workflows
//! run. So a tenant's registry rows are read both before and after its databases, and the
//! comparison is dropped if an operation began or ended in between. A repair checks that once more
//! under the tenant's lock.
//!
//! **The hold is released last.** A restored installation is on hold: its jobs that can destroy
//! data wait. A reconciliation releases the hold only in its last job, after its repairs have
//! ended. It keeps the hold if a resource's instances could not be listed, or if a `diverged`
//! finding was not repaired.
//!
//! # Files
//!
//! | File | Contents |
//! | --- | --- |
//! | `scan` | The job that handles one batch of tenants |
//! | `check` | The job that asks a driver whether one resource exists |
//! | `tiers` | Compares a tenant's registry rows with its tier in the config |
//! | `comparison` | Compares each tenant's databases with the registry |
//! | `discovery` | Finds the instances that the registry does not know |
//! | `candidates` | Decides which of a tenant's copies is the live one |
//! | `divergence` | Reports a diverged tenant, and updates the registry for it |
//! | `orphans` | Handles unknown instances that are no known tenant's live copy |
//! | `addresses` | Handles instances that are now on another server or in another folder |
//! | `unprotected_tables` | Tracks the pool tables that have no `tenant_id` |
//! | `diagnosis` | The quick checks of `tenantry doctor` |
//! | `store`, `api` | The SQL and the HTTP routes |

mod addresses;
mod api;
mod candidates;
mod check;
mod comparison;
mod diagnosis;
mod discovery;
mod divergence;
mod orphans;
mod scan;
mod store;
mod tiers;
mod unprotected_tables;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Permission, Result, TenantId, hold, id_type, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Tenant;
use utoipa::ToSchema;
use uuid::Uuid;

pub(crate) use api::routes;
pub(crate) use check::check_resource;
pub(crate) use scan::scan_batch;

use crate::events::ReconciliationStarted;
use crate::{Provisioning, Resource, ResourceId};

id_type!(ReconciliationId);

/// The repairs to make. By default a reconciliation only reports what it finds.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Repairs {
    /// Create each resource again that is in the registry but no longer exists. It will be empty.
    pub recreate_missing: bool,
    /// Remove orphans, which are instances that this installation created but that the registry
    /// does not know. Each is closed to writes, and is destroyed with its data after the resource's
    /// `keep_removed`. The live copy of a tenant in the registry is never treated as an orphan.
    pub remove_orphans: bool,
    /// Update the registry to match the records that tenants' databases keep about themselves. This
    /// destroys nothing.
    pub update_registry: bool,
    /// Update the registry, and then end the hold that a restore from a backup puts on jobs that
    /// can destroy data.
    #[sqlx(rename = "release_hold")]
    pub release: bool,
}

impl Repairs {
    fn updates_registry(self) -> bool {
        self.update_registry || self.release
    }
}

/// One comparison of the registry with what really exists.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Reconciliation {
    pub id: ReconciliationId,
    #[sqlx(flatten)]
    pub repairs: Repairs,
    /// How many resources have been checked.
    pub checked: i64,
    /// How many of the checked resources have a provisioner that did not say whether they exist.
    pub unanswered: i64,
    /// How many check jobs of the current batch have not finished.
    #[serde(skip)]
    outstanding: i32,
    /// Where the next batch of tenants starts. `None` during the last batch.
    #[serde(skip)]
    next_cursor: Option<String>,
    pub created_at: DateTime,
    /// Null until the reconciliation has finished.
    pub finished_at: Option<DateTime>,
    /// Whether the installation was restored from a backup, and its jobs that can destroy data are
    /// still on hold.
    #[serde(default)]
    #[sqlx(skip)]
    pub is_held: bool,
}

text_enum! {
    /// The kind of problem.
    ///
    /// - `missing`: a resource should exist, but does not.
    /// - `orphaned`: a resource exists, but should not.
    /// - `misplaced`: a resource has a different placement than its tenant's tier gives it.
    /// - `diverged`: a database's own record, or its address, contradicts the registry.
    /// - `unprotected`: a pool has a table without a `tenant_id`.
    /// - `held`: data will be removed once a restored installation is released.
    /// - `unbilled`: a tenant should be billed, but is not.
    /// - `still_billed`: a tenant is billed, but should not be.
    /// - `unknown`: something could not be checked.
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

/// A problem that a reconciliation has found.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Finding {
    #[serde(skip)]
    id: Uuid,
    pub kind: FindingKind,
    /// The resource's name, `billing`, or `*` for the tenant as a whole.
    pub subject: String,
    pub tenant_id: Option<TenantId>,
    pub resource_id: Option<ResourceId>,
    pub detail: String,
    /// Whether a repair was made or started.
    pub repaired: bool,
}

/// The parts of a reconciliation that need billing or workflows. Those belong to higher crates,
/// which implement this trait.
#[async_trait::async_trait]
pub trait ReconcileHooks: Send + Sync {
    /// Checks the tenant's billing, and returns the problem if there is one.
    async fn audit(&self, tenant: &Tenant) -> Option<Finding>;

    /// Describes in a sentence which data the tenant's unfinished workflow will remove, if any.
    async fn pending_removal(
        &self,
        tenant: &Tenant,
        resources: &[Resource],
    ) -> Result<Option<String>>;

    /// Called when the tenant's databases show that it is in use on `tier`. Ends the tier change or
    /// the offboarding that a stale registry still has in progress, and saves the tenant's tier.
    async fn catch_up(&self, tx: &mut Tx, tenant: &mut Tenant, tier: &str) -> Result<()>;
}

/// Whether two readings of a tenant's rows show that no operation began or ended between them.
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
        Self {
            id: Uuid::now_v7(),
            kind,
            subject: subject.to_owned(),
            tenant_id,
            resource_id: None,
            detail,
            repaired: false,
        }
    }

    /// A finding about one row of the registry.
    fn about(kind: FindingKind, row: &Resource, detail: String) -> Self {
        Self { resource_id: Some(row.id), ..Self::new(kind, &row.name, row.tenant_id, detail) }
    }
}

impl Provisioning {
    /// Starts a reconciliation, which runs in the background.
    pub async fn reconcile(
        &self,
        actor: &Actor,
        repairs: Repairs,
        idempotency: &Idempotency,
    ) -> Result<Reconciliation> {
        actor.require_global(Permission::RunReconciliations)?;
        let mut tx = self.cx.db.begin().await?;
        let id = ReconciliationId::random();
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, id.0).await? {
            return store::find(&tx, ReconciliationId(earlier)).await;
        }

        let mut reconciliation = store::insert(&mut tx, id, repairs).await?;
        reconciliation.is_held = hold::is_active(&tx).await?;
        tx.enqueue(&scan::ScanBatch { id, cursor: None }).await?;
        tx.record(actor, ReconciliationStarted { tenant_id: None, id, repairs }).await?;
        tx.commit().await?;
        Ok(reconciliation)
    }

    pub async fn reconciliation(
        &self,
        actor: &Actor,
        id: ReconciliationId,
    ) -> Result<Reconciliation> {
        actor.require_global(Permission::ReadReconciliations)?;
        let reconciliation = store::find(&self.cx.db, id).await?;
        Ok(Reconciliation { is_held: hold::is_active(&self.cx.db).await?, ..reconciliation })
    }

    pub async fn findings(
        &self,
        actor: &Actor,
        id: ReconciliationId,
        paging: &Paging,
    ) -> Result<Page<Finding>> {
        // This checks the actor's permission, and that the reconciliation exists.
        self.reconciliation(actor, id).await?;
        store::findings(&self.cx.db, id, paging).await
    }
}
