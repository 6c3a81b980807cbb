//! Retention: keeping the instances that a tenant has left, and destroying them later.
//!
//! A retained instance is out of use, but still has its data. A database is also closed to writes.
//! The instance is destroyed ("purged") at its `remove_at` time, or when an operator asks for that.
//! An instance without a `remove_at` time waits for an operator.

use std::time::Duration;

use foundation::config::Span;
use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId, hold};
use serde::{Deserialize, Serialize};

use super::operation;
use crate::events::{PurgeStarted, ResourceChanged, ResourceEventKind};
use crate::registry::store;
use crate::{Action, Provisioning, Resource, ResourceId, RetentionReason, Role};

/// How often an expired resource checks whether the resources that depend on it are gone.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// The job that purges a resource if it is still retained and its `remove_at` time has passed.
/// Otherwise the job does nothing, so a duplicate is harmless.
#[derive(Serialize, Deserialize)]
pub struct ExpireRetained {
    resource: ResourceId,
    tenant: Option<TenantId>,
}

impl Job for ExpireRetained {
    const KIND: &'static str = "resource.expire";

    fn lane(&self) -> Lane {
        Lane::Resources
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }
}

/// Puts a restored installation on hold, so that jobs that can destroy data wait for an operator.
/// Call it in the transaction that restores the backup.
pub async fn hold_after_restore(tx: &mut Tx) -> Result<()> {
    hold::begin(tx).await?;
    store::keep_unfinished_if_undone(tx).await
}

/// Saves `row` as retained, and schedules its purge if it has a `remove_at` time.
pub async fn retain(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    row.role = Role::Retained;
    store::save(tx, row).await?;
    if let Some(due) = row.remove_at {
        tx.enqueue_at(&ExpireRetained { resource: row.id, tenant: row.tenant_id }, due).await?;
    }
    tx.record(&Actor::System, ResourceChanged::new(ResourceEventKind::Retained, row)).await
}

/// Cancels the expiry of a resource's stale copies after its live copy was `lost`.
///
/// Those copies may now be the best data that is left, so only an operator may purge them.
pub async fn keep_stale_copies(tx: &mut Tx, lost: &Resource) -> Result<()> {
    let Some(tenant) = lost.tenant_id else { return Ok(()) };
    for mut row in store::of_tenant(tx, tenant).await? {
        let is_stale = row.is_retained() && row.retained_because == Some(RetentionReason::Moved);
        if row.name == lost.name && is_stale && !row.is_deprovisioning() {
            row.retained_because = Some(RetentionReason::Disputed);
            row.remove_at = None;
            row.error = None;
            retain(tx, &mut row).await?;
        }
    }
    Ok(())
}

/// Completes the sentence "Its data is ..." for a resource with this `keep_removed`.
pub fn describe_retention(keep_removed: Span) -> String {
    if keep_removed.0.is_zero() {
        return "destroyed at once".to_owned();
    }
    format!("retained for {keep_removed} and then destroyed")
}

/// Text to append to the error of a pool's failed migration. It is empty if no rows are retained.
///
/// Retained rows stay in the pool's tables, so they can violate a new constraint that all of the
/// live rows satisfy.
pub async fn hint_for_failed_migration(tx: &Tx, name: &str) -> Result<String> {
    if store::count_retained_shares(tx, name).await? == 0 {
        return Ok(String::new());
    }
    Ok(format!(
        "; the pool also holds retained rows, which cannot be changed: if they are the cause, see \
         `tenantry resource list --name {name} --role retained`"
    ))
}

/// Runs an [`ExpireRetained`] job.
pub async fn expire(
    provisioning: Provisioning,
    job: ExpireRetained,
    lease: Lease,
) -> Result<(), Failure> {
    let cx = &provisioning.cx;
    let has_expired =
        |row: &Resource| row.is_retained() && row.remove_at.is_some_and(|due| due <= cx.now());
    // Code that postpones `remove_at` queues a new job, so this job can end if it is too early.
    let is_due = |row: &Resource| !row.is_deprovisioning() && has_expired(row);

    let Some(row) = store::find(&cx.db, job.resource).await?.filter(is_due) else { return Ok(()) };
    if hold::is_active(&cx.db).await? {
        return Err(hold::wait());
    }
    // This check connects to the tenant's database, so it runs before the transaction begins.
    let live_copy_check = provisioning.require_live_copy(&row).await;

    let mut tx = cx.db.begin().await?;
    let Some(mut row) = store::lock_with_tenant(&mut tx, &row).await?.filter(is_due) else {
        return Ok(());
    };
    if let Err(failure) = live_copy_check {
        row.error = Some(format!("it is kept past its time: {failure}"));
        store::save(&mut tx, &row).await?;
        return lease.commit(tx, Some(Failure::transient(failure))).await;
    }

    // Expired resources that depend on this one are purged first.
    let tenant_rows = match row.tenant_id {
        Some(tenant) => store::of_tenant(&tx, tenant).await?,
        None => Vec::new(),
    };
    let has_dependent = tenant_rows.iter().any(|other| {
        has_expired(other) && !other.has_failed() && provisioning.depends_on(other, &row.name)
    });
    if has_dependent {
        return Err(Failure::new("waiting for what depends on it", Retry::Waiting(POLL_INTERVAL)));
    }

    operation::start(&mut tx, &mut row, Action::Deprovision).await?;
    lease.complete(tx).await
}

impl Provisioning {
    /// Retains `row` from now on, and starts the operation that blocks its writes.
    pub(crate) async fn close_and_retain(
        &self,
        tx: &mut Tx,
        row: &mut Resource,
        reason: RetentionReason,
    ) -> Result<()> {
        let keep_removed = self.definition(&row.name)?.config.keep_removed();
        row.role = Role::Retained;
        row.retained_because = Some(reason);
        row.remove_at = match reason {
            // These may be the only copy of data that is still wanted, so they never expire.
            RetentionReason::Disputed | RetentionReason::Unclaimed => None,
            RetentionReason::Moved | RetentionReason::Removed | RetentionReason::Orphaned => {
                Some(tx.now() + keep_removed.0)
            }
        };
        operation::start(tx, row, Action::Close).await?;
        retain(tx, row).await
    }

    /// Finds the resources that were removed from the config while they still have retained copies.
    /// Returns each resource's name with a message for the operator.
    pub async fn review_retained(&self) -> Result<Vec<(String, String)>> {
        let mut problems = Vec::new();
        for name in store::retained_names(&self.cx.db).await? {
            if self.definition(&name).is_err() {
                let problem = format!(
                    "[resources.{name}] has left the config, but has retained copies that cannot \
                     be removed without it; put it back until they are gone"
                );
                problems.push((name, problem));
            }
        }
        Ok(problems)
    }

    /// Starts destroying a retained resource now, whatever its `remove_at` time.
    pub async fn purge(&self, actor: &Actor, id: ResourceId) -> Result<Resource> {
        actor.require_global(Permission::ManageResources)?;
        let row = self.require_row(id).await?;
        require_retained(&row)?;
        if hold::is_active(&self.cx.db).await? {
            let detail = format!("It is {}.", hold::CAUSE);
            return Err(Error::with_code(ErrorCode::InstallationHeld, detail));
        }
        // Without its section in the config, the resource has no driver that could destroy it.
        self.definition(&row.name)?;
        if let Err(failure) = self.require_live_copy(&row).await {
            let detail = format!("It was not purged: {failure}.");
            return Err(Error::with_code(ErrorCode::OnlyCopy, detail));
        }

        let mut tx = self.cx.db.begin().await?;
        let locked = store::lock_with_tenant(&mut tx, &row).await?;
        let mut row = locked.ok_or_else(|| Error::not_found("resource"))?;
        require_retained(&row)?;

        let has_started = row.is_deprovisioning();
        let retry_failed = true;
        operation::ensure_action(&mut tx, &mut row, Action::Deprovision, has_started, retry_failed)
            .await?;
        let event =
            PurgeStarted { tenant_id: row.tenant_id, resource_id: id, name: row.name.clone() };
        tx.record(actor, event).await?;
        tx.commit().await?;
        Ok(row)
    }

    /// If `row` is the stale copy that a move left, fails unless the copy that replaced it still
    /// exists and agrees with the registry. Otherwise `row` may be the only copy of the data.
    async fn require_live_copy(&self, row: &Resource) -> Result<(), Failure> {
        let Some(tenant) = row.tenant_id else { return Ok(()) };
        if row.retained_because != Some(RetentionReason::Moved) {
            return Ok(());
        }

        let rows = store::of_tenant(&self.cx.db, tenant).await?;
        let live = rows.iter().find(|other| other.name == row.name && other.role == Role::Current);
        if let Some(live) = live
            && live.has_witness()
            && live.is_usable()
            && self.verify_witness(live).await?.is_none()
        {
            return Err(Failure::permanent(format!(
                "the {} that replaced it is missing, so this may be the only copy of {}; see \
                 `tenantry reconcile`",
                live.placement, row.name
            )));
        }
        Ok(())
    }
}

fn require_retained(row: &Resource) -> Result<()> {
    if row.is_retained() {
        return Ok(());
    }
    let detail = format!("The resource is {}. Only a retained one can be purged.", row.role);
    Err(Error::with_code(ErrorCode::NotRetained, detail))
}
