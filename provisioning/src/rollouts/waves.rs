//! The job that evaluates a rollout's last wave, and starts the next.
//!
//! The job is queued when a rollout starts or resumes, and whenever one of its updates ends. It
//! does nothing until every update of the current wave has ended.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, Result, TenantId};
use serde::{Deserialize, Serialize};

use super::{Rollout, RolloutId, RolloutStatus, store};
use crate::lifecycle::operation;
use crate::{Action, Provisioning, Resource, Role, registry};

/// How long the job waits if every instance that still needs the update is busy.
const BUSY_POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct AdvanceRollout {
    pub id: RolloutId,
}

impl Job for AdvanceRollout {
    const KIND: &'static str = "rollout.roll";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }

    fn ordering_key(&self) -> Option<String> {
        Some(self.id.to_string())
    }
}

/// Queues the job of the rollout that last updated `row`, after an operation on `row` has ended.
pub async fn wake_for(tx: &mut Tx, row: &Resource) -> Result<()> {
    match row.rollout_id {
        Some(id) => tx.enqueue_urgently(&AdvanceRollout { id }).await,
        None => Ok(()),
    }
}

/// Runs an [`AdvanceRollout`] job.
pub async fn advance(
    provisioning: Provisioning,
    job: AdvanceRollout,
    _: Lease,
) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let resource = store::find(db, job.id).await?.resource;
    // The failure is transient, because another node may already have a newer config.
    let definition = provisioning.definition(&resource).map_err(Failure::transient)?;
    let per_tenant = definition.config.per_tenant;
    let current_version = provisioning.current_version(definition).await;

    let mut tx = db.begin().await?;
    let mut rollout = store::lock(&mut tx, job.id).await?;
    if rollout.finished_at.is_some() {
        return Ok(());
    }
    let counts = store::count_updates(&tx, job.id).await?;
    if counts.updating > 0 {
        return Ok(());
    }

    let behind = store::count_behind(&tx, &rollout, per_tenant).await?;
    rollout.updated = counts.started - counts.failed;
    rollout.failed = counts.failed;
    rollout.total = rollout.updated + behind;

    let mut all_are_busy = false;
    if rollout.status == RolloutStatus::Running {
        rollout.error = match current_version {
            Err(failure) => Some(failure.cause),
            Ok(version) if version != rollout.version => {
                Some(format!("the current version is {version} by now; start a new rollout"))
            }
            Ok(_) => rollout.describe_excess_failures(&tx, behind).await?,
        };

        if rollout.error.is_some() {
            rollout.save_with_status(&mut tx, &Actor::System, RolloutStatus::Failed).await?;
        } else if behind == 0 {
            rollout.finished_at = Some(tx.now());
            rollout.save_with_status(&mut tx, &Actor::System, RolloutStatus::Completed).await?;
        } else {
            all_are_busy = !rollout.start_wave(&mut tx, per_tenant).await?;
            if all_are_busy
                && let Some(tenant) =
                    store::find_tenant_changing_tier(&tx, &rollout, per_tenant).await?
            {
                rollout.error =
                    Some(format!("waiting for the tier change of the tenant {tenant} to end"));
            }
        }
    }
    store::save(&mut tx, &rollout).await?;
    tx.commit().await?;

    // No update was started, so nothing would wake the rollout. The job has to poll.
    if all_are_busy {
        let wait = Retry::Waiting(BUSY_POLL_INTERVAL);
        return Err(Failure::new("the remaining instances are busy", wait));
    }
    Ok(())
}

impl Rollout {
    /// Whether the canaries, which are the first instances, have not all been updated yet.
    fn is_in_canary_phase(&self) -> bool {
        self.updated < self.canary.into()
    }

    /// The error to stop with, if too many updates have failed. `behind` is the number of instances
    /// that still need the update.
    async fn describe_excess_failures(&self, tx: &Tx, behind: i64) -> Result<Option<String>> {
        // If only failed instances are left, the rollout can neither continue nor complete.
        let only_failures_remain = behind == self.failed;
        let tolerated =
            if self.is_in_canary_phase() || only_failures_remain { 0 } else { self.max_failures };
        if self.failed <= tolerated.into() {
            return Ok(None);
        }

        let Some(example) = store::find_failed_instance(tx, self.id).await? else {
            return Ok(None);
        };
        let owner = match example.tenant_id {
            Some(id) => format!("the tenant {id}"),
            None => "the pool".to_owned(),
        };
        let error = example.error_with_name();
        Ok(Some(format!("{} failed, such as that of {owner}: {error}", self.failed)))
    }

    /// Starts the updates of the next wave. Returns false if no instance was free to be updated.
    async fn start_wave(&mut self, tx: &mut Tx, per_tenant: bool) -> Result<bool> {
        let size = if self.is_in_canary_phase() {
            self.canary - self.updated as i32
        } else {
            self.concurrency
        };
        let mut wave = store::next_wave(tx, self, per_tenant, size).await?;
        // The pool gets a wave of its own.
        if wave.iter().any(|row| row.tenant_id.is_some()) {
            wave.retain(|row| row.tenant_id.is_some());
        }
        // Every rollout locks tenants in the same order, so that two rollouts cannot deadlock.
        wave.sort_by_key(|row| row.tenant_id);

        let mut has_started = false;
        for chosen in &wave {
            // The wave was chosen without locks, so its conditions are checked again.
            let locked = registry::store::lock_with_tenant(tx, chosen).await?;
            let Some(mut row) = locked.filter(|row| row == chosen) else { continue };
            if is_changing_tier(tx, &row).await? {
                continue;
            }
            row.rollout_id = Some(self.id);
            operation::start(tx, &mut row, Action::Update).await?;
            has_started = true;
        }

        if has_started {
            self.wave += 1;
        }
        Ok(has_started)
    }
}

/// Whether a tier change is preparing new instances for `row`'s tenant.
async fn is_changing_tier(tx: &Tx, row: &Resource) -> Result<bool> {
    let Some(tenant) = row.tenant_id else { return Ok(false) };
    let tenant_rows = registry::store::of_tenant(tx, tenant).await?;
    Ok(tenant_rows.iter().any(|row| row.role == Role::Incoming))
}
