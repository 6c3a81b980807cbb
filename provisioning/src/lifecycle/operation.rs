//! The job that runs one action on one resource and stores the result.

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, MAX_ATTEMPTS};
use foundation::{Actor, Result, TenantId, hold};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::calls::{self, Called};
use crate::drivers::Report;
use crate::events::{Change, ResourceChanged};
use crate::{
    Action, Progress, Provisioning, Resource, ResourceId, ResourceStatus, RetentionReason, Role,
    retention, rollouts, store,
};

#[derive(Serialize, Deserialize)]
pub struct Operate {
    resource: ResourceId,
    tenant: Option<TenantId>,
    operation: Uuid,
    /// The resource's count of attempts at which this job gives up.
    last_attempt: i32,
}

impl Job for Operate {
    const KIND: &'static str = "resource.operate";

    fn lane(&self) -> Lane {
        lane_of(self.tenant)
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }

    /// This is the lock on a resource: its jobs run one at a time.
    fn ordering_key(&self) -> Option<String> {
        Some(self.resource.to_string())
    }
}

pub fn lane_of(tenant: Option<TenantId>) -> Lane {
    if tenant.is_some() { Lane::Resources } else { Lane::Pools }
}

/// Saves `row` with `action` under way.
pub async fn start(tx: &mut Tx, row: &mut Resource, action: Action) -> Result<()> {
    let operation = row.begin(action, tx.now());
    announce_stamp(tx, row).await?;
    let last_attempt = row.attempts + MAX_ATTEMPTS;
    tx.enqueue_urgently(&Operate {
        resource: row.id,
        tenant: row.tenant_id,
        operation,
        last_attempt,
    })
    .await
}

/// Saves `row` as expecting the stamp of its operation, and so the source of a move too.
async fn announce_stamp(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    if let Some(stamp) = row.pending_stamp() {
        row.stamps.expect(stamp);
        if let Some(mut source) = source_of_move(tx, row).await? {
            source.stamps.expect(stamp);
            store::save(tx, &source).await?;
        }
    }
    store::save(tx, row).await
}

/// Notes that the instances have the stamp of `row`'s operation, and no earlier one.
async fn confirm_stamp(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    let Some(stamp) = row.pending_stamp() else { return Ok(()) };
    row.stamps.confirm(stamp);
    if let Some(mut source) = source_of_move(tx, row).await? {
        source.stamps.confirm(stamp);
        store::save(tx, &source).await?;
    }
    Ok(())
}

async fn source_of_move(tx: &Tx, row: &Resource) -> Result<Option<Resource>> {
    let Some(tenant) = row.tenant_id.filter(|_| row.action == Action::Move) else {
        return Ok(None);
    };
    Ok(row.source_among(&store::of_tenant(tx, tenant).await?).cloned())
}

/// Starts `action` unless it has `begun`. A `fresh` attempt restarts it or ends its backoff.
pub async fn pursue(
    tx: &mut Tx,
    row: &mut Resource,
    action: Action,
    begun: bool,
    fresh: bool,
) -> Result<Progress> {
    if !begun || (fresh && row.has_failed()) {
        start(tx, row, action).await?;
    } else if fresh && row.error.is_some() {
        tx.hasten(lane_of(row.tenant_id), &row.id.to_string()).await?;
    }
    Ok(Progress::of(row))
}

pub async fn run(provisioning: Provisioning, job: Operate, lease: Lease) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let is_current = |row: &Resource| row.operation == Some(job.operation);
    let Some(mut row) = store::find(db, job.resource).await?.filter(is_current) else {
        return Ok(());
    };
    if provisioning.is_held(&row).await? {
        return Err(hold::wait());
    }
    // An operation that was begun before an upgrade has not announced its stamp.
    if row.pending_stamp().is_some_and(|stamp| !row.stamps.accepts(Some(stamp))) {
        let mut tx = db.begin().await?;
        let Some(locked) = store::lock_with_tenant(&mut tx, &row).await?.filter(is_current) else {
            return Ok(());
        };
        row = locked;
        announce_stamp(&mut tx, &mut row).await?;
        lease.checkpoint(tx).await?;
    }
    let outcome = match provisioning.ask_witnesses(&row).await {
        Err(failure) => Err(failure),
        Ok(()) => match provisioning.call(&row, row.action, job.operation).await? {
            Called::Ended(outcome) => outcome,
            Called::NotYet(wait) => return Err(wait),
        },
    };

    let mut tx = db.begin().await?;
    let Some(mut row) = store::lock_with_tenant(&mut tx, &row).await?.filter(is_current) else {
        return Ok(());
    };
    row.attempts += 1;
    match outcome {
        Err(failure) if !failure.is_permanent() && row.attempts < job.last_attempt => {
            row.error = Some(failure.cause.clone());
            publish(&mut tx, &row, Change::Retrying).await?;
            return lease.commit(tx, Some(failure)).await;
        }
        outcome => provisioning.conclude(&mut tx, &mut row, outcome).await?,
    }
    calls::close(&mut tx, row.id).await?;
    lease.commit(tx, None).await
}

impl Provisioning {
    /// Whether the operation can destroy data, and so waits while the installation is held.
    async fn is_held(&self, row: &Resource) -> Result<bool> {
        let db = &self.cx.db;
        let can_destroy = match row.action {
            Action::Move | Action::Deprovision | Action::Refresh => true,
            // Outside of a rollout, a pool is updated by a bootstrap that an operator is running.
            Action::Update => {
                row.tenant_id.is_some() || rollouts::is_under_way(db, &row.name).await?
            }
            _ => false,
        };
        Ok(can_destroy && hold::is_active(db).await?)
    }

    /// A script's resource has no witness record. Before one that is in use is destroyed, its
    /// tenant's databases must confirm that the registry is up to date.
    async fn ask_witnesses(&self, row: &Resource) -> Result<(), Failure> {
        let destroys_live_data = row.action == Action::Deprovision && row.role == Role::Current;
        let Some(tenant) = row.tenant_id.filter(|_| destroys_live_data && row.driver.is_custom())
        else {
            return Ok(());
        };
        for other in store::of_tenant(&self.cx.db, tenant).await? {
            if other.has_witness() && other.is_usable() && other.role == Role::Current {
                let named = |failure: Failure| {
                    Failure::new(format!("its tenant's {}: {failure}", other.name), failure.retry)
                };
                self.verify(&other).await.map_err(named)?;
            }
        }
        Ok(())
    }

    async fn conclude(
        &self,
        tx: &mut Tx,
        row: &mut Resource,
        outcome: Result<Report, Failure>,
    ) -> Result<()> {
        let now = tx.now();
        match (row.action, outcome) {
            (Action::Update, Err(failure)) if row.tenant_id.is_none() => {
                let hint = retention::hint_for_failed_migration(tx, &row.name).await?;
                row.fail(failure.cause + &hint, now);
            }
            (_, Err(failure)) => row.fail(failure.cause, now),
            (Action::Deprovision, Ok(_)) => return start(tx, row, Action::Check).await,
            // There is nothing to retain, but parts of it may be left.
            (Action::Close, Ok(report)) if report.exists == Some(false) => {
                if row.retained_because != Some(RetentionReason::Moved) {
                    retention::keep_stale_copies(tx, row).await?;
                }
                return start(tx, row, Action::Deprovision).await;
            }
            (Action::Check, Ok(report)) => match report.exists {
                Some(true) => {
                    row.fail("it still exists after it was deprovisioned".to_owned(), now)
                }
                Some(false) => row.end(ResourceStatus::Removed, now),
                None => row.end(ResourceStatus::Released, now),
            },
            (_, Ok(report)) => {
                self.take_report(row, report)?;
                confirm_stamp(tx, row).await?;
                row.end(ResourceStatus::Ready, now);
            }
        }
        let change = match row.status {
            ResourceStatus::Failed => Change::Failed,
            ResourceStatus::Ready if row.action == Action::Close => Change::Closed,
            ResourceStatus::Ready => Change::Ready,
            _ => Change::Removed,
        };
        publish(tx, row, change).await?;
        // No workflow waits for a purge, so its row leaves the registry here.
        if row.is_gone() && row.is_retained() && row.retained_because.is_some() {
            store::delete(tx, row.id).await?;
        }
        rollouts::wake_for(tx, row).await
    }
}

async fn publish(tx: &mut Tx, row: &Resource, change: Change) -> Result<()> {
    store::save(tx, row).await?;
    tx.record(&Actor::System, ResourceChanged::new(change, row)).await?;
    if row.tenant_id.is_none() && !row.is_retained() {
        for tenant in store::tenants_waiting_for_pool(tx, &row.name).await? {
            tx.record(&Actor::System, ResourceChanged::to_waiting(tenant, row)).await?;
        }
    }
    Ok(())
}
