//! Operations: the job that runs one action on one resource, and stores the result.
//!
//! # Invariants
//!
//! **A resource runs one action at a time.** Every job that calls a resource's driver has the
//! resource's id as its ordering key, and the outbox runs the jobs of one key in order. That covers
//! workflows, rollouts and reconciliations alike. A lease only fences writes to our own database,
//! so `calls` also waits for a script or a webhook call that an earlier worker left running.
//!
//! **Only the latest operation can change the row.** [`start`] gives the row a new operation id, in
//! the same transaction that queues the job. The job compares its id with the row's before it calls
//! the driver, and again under the row's lock before it stores the result. A job whose operation
//! was replaced, for example by a rollback, therefore stores nothing.
//!
//! **The registry accepts a stamp before the driver writes it.** Most actions write the
//! operation's id (its stamp) into the witness record that a tenant's database keeps about itself.
//! The registry commits the stamp as expected before the driver runs, and stops accepting earlier
//! stamps only after the driver has succeeded. So after a crash at any point, the database has a
//! stamp that the registry accepts. A move stamps its source too, so both rows are updated.
//!
//! **A restored backup alone destroys nothing.** After a restore, the installation is on
//! hold until an operator releases it, and actions that can destroy data wait.
//!
//! **A removal is checked.** `deprovision` is always followed by `check`. The status becomes
//! `removed` only if the driver then says that the instance is gone.
//!
//! No transaction is open while a driver runs. A crash between the driver's work and our commit
//! repeats the action, so every action must be safe to repeat.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, MAX_ATTEMPTS};
use foundation::{Actor, Result, TenantId, hold};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::calls::{self, CallOutcome};
use super::retention;
use crate::drivers::Report;
use crate::events::{ResourceChanged, ResourceEventKind};
use crate::registry::store;
use crate::{
    Action, Progress, Provisioning, Resource, ResourceId, ResourceStatus, RetentionReason, Role,
    rollouts,
};

/// The job that runs a resource's current action.
#[derive(Serialize, Deserialize)]
pub struct RunOperation {
    resource: ResourceId,
    tenant: Option<TenantId>,
    operation: Uuid,
    /// The job stops retrying when the row's `attempts` reaches this number.
    last_attempt: i32,
}

impl Job for RunOperation {
    const KIND: &'static str = "resource.operate";

    fn lane(&self) -> Lane {
        lane_of(self.tenant)
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }

    /// The key acts as a lock on the resource, because jobs with the same key run one at a time.
    fn ordering_key(&self) -> Option<String> {
        Some(self.resource.to_string())
    }
}

/// Pools have their own lane, so that bootstrap can run their jobs without running any tenant's.
pub fn lane_of(tenant: Option<TenantId>) -> Lane {
    if tenant.is_some() { Lane::Resources } else { Lane::Pools }
}

/// Begins `action` on `row`, saves the row, and queues the job that runs the action.
pub async fn start(tx: &mut Tx, row: &mut Resource, action: Action) -> Result<()> {
    let operation = row.begin_operation(action, tx.now());
    expect_stamp_and_save(tx, row).await?;

    let job = RunOperation {
        resource: row.id,
        tenant: row.tenant_id,
        operation,
        last_attempt: row.attempts + MAX_ATTEMPTS,
    };
    tx.enqueue_urgently(&job).await
}

/// Starts `action` unless it `has_started`, and reports the action's progress.
///
/// With `retry_failed`, an action that has failed starts again, and an action that is waiting for
/// a retry runs now.
pub async fn ensure_action(
    tx: &mut Tx,
    row: &mut Resource,
    action: Action,
    has_started: bool,
    retry_failed: bool,
) -> Result<Progress> {
    if !has_started || (retry_failed && row.has_failed()) {
        start(tx, row, action).await?;
    } else if retry_failed && row.error.is_some() {
        tx.retry_now(lane_of(row.tenant_id), &row.id.to_string()).await?;
    }
    Ok(Progress::of(row))
}

/// Makes `row` expect its operation's stamp, and saves it. In a move, the source expects it too.
async fn expect_stamp_and_save(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    if let Some(stamp) = row.operation_stamp() {
        row.stamps.expect(stamp);
        if let Some(mut source) = find_move_source(tx, row).await? {
            source.stamps.expect(stamp);
            store::save(tx, &source).await?;
        }
    }
    store::save(tx, row).await
}

/// Records that the operation has written its stamp, so that earlier stamps are no longer accepted.
/// The caller saves `row`.
async fn confirm_stamp(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    let Some(stamp) = row.operation_stamp() else { return Ok(()) };
    row.stamps.confirm(stamp);
    if let Some(mut source) = find_move_source(tx, row).await? {
        source.stamps.confirm(stamp);
        store::save(tx, &source).await?;
    }
    Ok(())
}

/// The row that the data is copied from, if `row`'s action is a move.
async fn find_move_source(tx: &Tx, row: &Resource) -> Result<Option<Resource>> {
    let Some(tenant) = row.tenant_id else { return Ok(None) };
    if row.action != Action::Move {
        return Ok(None);
    }
    let tenant_rows = store::of_tenant(tx, tenant).await?;
    Ok(row.move_source(&tenant_rows).cloned())
}

/// Makes one attempt at the operation.
pub async fn run(
    provisioning: Provisioning,
    job: RunOperation,
    lease: Lease,
) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let is_this_operation = |row: &Resource| row.operation == Some(job.operation);
    let Some(mut row) = store::find(db, job.resource).await?.filter(is_this_operation) else {
        return Ok(());
    };
    if provisioning.must_wait_for_hold(&row).await? {
        return Err(hold::wait());
    }

    // If an older version without stamps began this operation, the row does not expect its stamp yet.
    if let Some(stamp) = row.operation_stamp()
        && !row.stamps.accepts(Some(stamp))
    {
        let mut tx = db.begin().await?;
        let locked = store::lock_with_tenant(&mut tx, &row).await?;
        let Some(locked) = locked.filter(is_this_operation) else { return Ok(()) };
        row = locked;
        expect_stamp_and_save(&mut tx, &mut row).await?;
        lease.checkpoint(tx).await?;
    }

    let result = match provisioning.verify_registry_before_destroying(&row).await {
        Err(failure) => Err(failure),
        Ok(()) => match provisioning.call_driver(&row, row.action, job.operation).await? {
            CallOutcome::Succeeded(report) => Ok(report),
            CallOutcome::Failed(failure) => Err(failure),
            CallOutcome::Pending(wait) => return Err(wait),
        },
    };

    let mut tx = db.begin().await?;
    let locked = store::lock_with_tenant(&mut tx, &row).await?;
    let Some(mut row) = locked.filter(is_this_operation) else { return Ok(()) };
    row.attempts += 1;
    match result {
        Err(failure) if !failure.is_permanent() && row.attempts < job.last_attempt => {
            row.error = Some(failure.cause.clone());
            save_and_publish(&mut tx, &row, ResourceEventKind::Retrying).await?;
            return lease.commit(tx, Some(failure)).await;
        }
        result => provisioning.finish_operation(&mut tx, &mut row, result).await?,
    }
    calls::close(&mut tx, row.id).await?;
    lease.complete(tx).await
}

impl Provisioning {
    /// Whether the installation is on hold after a restore, and `row`'s action can destroy data.
    async fn must_wait_for_hold(&self, row: &Resource) -> Result<bool> {
        let db = &self.cx.db;
        let can_destroy = match row.action {
            Action::Move | Action::Deprovision | Action::Refresh => true,
            // Outside a rollout, only bootstrap updates a pool. An operator is running that
            // command now, so this is not a job that was restored from the backup.
            Action::Update => {
                row.tenant_id.is_some() || rollouts::is_unfinished(db, &row.name).await?
            }
            _ => false,
        };
        Ok(can_destroy && hold::is_active(db).await?)
    }

    /// Before a provisioner destroys a resource that is in use, checks that the registry is up to
    /// date for that tenant.
    ///
    /// A `command` or `webhook` resource has no witness record that could reveal a stale registry,
    /// so the witness records of the tenant's databases are checked instead.
    async fn verify_registry_before_destroying(&self, row: &Resource) -> Result<(), Failure> {
        let Some(tenant) = row.tenant_id else { return Ok(()) };
        let destroys_live_data = row.action == Action::Deprovision && row.role == Role::Current;
        if !destroys_live_data || !row.driver.is_custom() {
            return Ok(());
        }

        for other in store::of_tenant(&self.cx.db, tenant).await? {
            if other.has_witness() && other.is_usable() && other.role == Role::Current {
                self.verify_witness(&other).await.map_err(|failure| {
                    Failure::new(format!("its tenant's {}: {failure}", other.name), failure.retry)
                })?;
            }
        }
        Ok(())
    }

    /// Stores the final result of `row`'s action, or starts the action that must follow it.
    async fn finish_operation(
        &self,
        tx: &mut Tx,
        row: &mut Resource,
        result: Result<Report, Failure>,
    ) -> Result<()> {
        let now = tx.now();
        match (row.action, result) {
            (Action::Update, Err(failure)) if row.tenant_id.is_none() => {
                let hint = retention::hint_for_failed_migration(tx, &row.name).await?;
                row.fail_operation(failure.cause + &hint, now);
            }
            (_, Err(failure)) => row.fail_operation(failure.cause, now),
            (Action::Deprovision, Ok(_)) => return start(tx, row, Action::Check).await,
            // The instance has no data to retain. It is deprovisioned, because parts of it, such
            // as its roles, may be left.
            (Action::Close, Ok(report)) if report.exists == Some(false) => {
                if row.retained_because != Some(RetentionReason::Moved) {
                    retention::keep_stale_copies(tx, row).await?;
                }
                return start(tx, row, Action::Deprovision).await;
            }
            (Action::Check, Ok(report)) => match report.exists {
                Some(true) => {
                    let cause = "it still exists after it was deprovisioned".to_owned();
                    row.fail_operation(cause, now);
                }
                Some(false) => row.end_operation(ResourceStatus::Removed, now),
                None => row.end_operation(ResourceStatus::Released, now),
            },
            (_, Ok(report)) => {
                self.apply_report(row, report)?;
                confirm_stamp(tx, row).await?;
                row.end_operation(ResourceStatus::Ready, now);
            }
        }

        let event = match row.status {
            ResourceStatus::Failed => ResourceEventKind::Failed,
            ResourceStatus::Ready if row.action == Action::Close => ResourceEventKind::Closed,
            ResourceStatus::Ready => ResourceEventKind::Ready,
            _ => ResourceEventKind::Removed,
        };
        save_and_publish(tx, row, event).await?;

        // A workflow deletes the rows that it tears down. A purge has no workflow, so its row is
        // deleted here.
        if row.is_gone() && row.is_retained() && row.retained_because.is_some() {
            store::delete(tx, row.id).await?;
        }
        rollouts::wake_for(tx, row).await
    }
}

/// Saves `row` and records its event. A pool also records an event for each tenant that is waiting
/// for it, which wakes that tenant's workflow.
async fn save_and_publish(tx: &mut Tx, row: &Resource, kind: ResourceEventKind) -> Result<()> {
    store::save(tx, row).await?;
    tx.record(&Actor::System, ResourceChanged::new(kind, row)).await?;

    if row.tenant_id.is_none() && !row.is_retained() {
        for tenant in store::tenants_waiting_for_pool(tx, &row.name).await? {
            tx.record(&Actor::System, ResourceChanged::for_waiting_tenant(tenant, row)).await?;
        }
    }
    Ok(())
}
