//! Statistics for the console and for metrics: how long workflows take, and which are stuck.

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::metrics::METRICS;
use foundation::{Actor, DateTime, Permission, Result};
use tenants::Tenant;

use crate::workflow::{Workflow, WorkflowKind, WorkflowStatus};
use crate::{Onboarding, WorkflowView, store};

/// The timings come from this many of the latest completed onboardings.
const SAMPLE_SIZE: i64 = 1000;
/// A workflow that has been running for longer than this needs an admin's attention.
const SLOW_AFTER: TimeDelta = TimeDelta::minutes(10);

#[derive(Clone, Copy)]
pub struct Percentiles {
    pub median: TimeDelta,
    pub p95: TimeDelta,
}

impl Percentiles {
    /// Uses the nearest-rank method. Returns `None` if there are no durations.
    fn of(durations: impl Iterator<Item = TimeDelta>) -> Option<Self> {
        let mut durations: Vec<_> = durations.collect();
        if durations.is_empty() {
            return None;
        }
        durations.sort_unstable();
        let percentile = |percent: usize| {
            let rank = (durations.len() * percent).div_ceil(100);
            durations[rank - 1]
        };
        Some(Self { median: percentile(50), p95: percentile(95) })
    }
}

/// How long the latest onboardings took.
pub struct Timings {
    /// How many onboardings were measured.
    pub activations: usize,
    /// The time from the request to `TENANT_ACTIVATED`.
    pub whole: Percentiles,
    /// The time of each step, by name. It is measured from the end of the previous step, so that
    /// it includes the time spent in the queue.
    pub steps: Vec<(String, Percentiles)>,
}

/// How many unfinished workflows have one kind and status.
#[derive(sqlx::FromRow)]
pub struct UnfinishedCount {
    pub kind: WorkflowKind,
    pub status: WorkflowStatus,
    pub count: i64,
    /// When the oldest of them started.
    pub since: Option<DateTime>,
}

/// When the step at `index` could have started: at the end of the previous step, or at the start
/// of the workflow.
fn step_ready_at(workflow: &Workflow, index: usize) -> Option<DateTime> {
    match index.checked_sub(1) {
        Some(previous) => workflow.steps.get(previous)?.completed_at,
        None => Some(workflow.created_at),
    }
}

fn step_duration(workflow: &Workflow, index: usize) -> Option<TimeDelta> {
    let completed_at = workflow.steps.get(index)?.completed_at?;
    Some(completed_at - step_ready_at(workflow, index)?)
}

/// Adds the step that has just completed to the metrics, once `tx` commits. After the last step,
/// adds the whole workflow too. Rollbacks are not measured.
pub(crate) fn record_step_duration(tx: &mut Tx, workflow: &Workflow) {
    if workflow.undoing {
        return;
    }
    let now = tx.now();
    let elapsed_since = |start: DateTime| (now - start).to_std().unwrap_or_default();

    let index = workflow.position as usize;
    let step_time = elapsed_since(step_ready_at(workflow, index).unwrap_or(workflow.created_at));
    let is_last_step = index + 1 == workflow.steps.len();
    let workflow_time = elapsed_since(workflow.created_at);

    let kind = workflow.kind.as_str();
    let step = workflow.step_name().to_owned();
    tx.after_commit(move || {
        METRICS.steps.observe([kind, &step], step_time);
        if is_last_step {
            METRICS.workflows.observe([kind], workflow_time);
        }
    });
}

impl Onboarding {
    /// Counts the unfinished workflows by kind and status. Counts of zero are included, so that a
    /// gauge goes back to zero instead of disappearing.
    pub async fn count_unfinished(&self, actor: &Actor) -> Result<Vec<UnfinishedCount>> {
        use WorkflowStatus::{Failed, Retrying, RollingBack, Running, Waiting};
        actor.require_global(Permission::ReadWorkflows)?;
        let mut counts = store::count_unfinished(&self.services.cx.db).await?;
        for &kind in WorkflowKind::ALL {
            for status in [Running, Retrying, Failed, RollingBack, Waiting] {
                if !counts.iter().any(|count| count.kind == kind && count.status == status) {
                    counts.push(UnfinishedCount { kind, status, count: 0, since: None });
                }
            }
        }
        Ok(counts)
    }

    /// Returns `None` until the first onboarding has completed.
    pub async fn timings(&self, actor: &Actor) -> Result<Option<Timings>> {
        actor.require_global(Permission::ReadWorkflows)?;
        let sample = store::latest_completed_onboardings(&self.services.cx.db, SAMPLE_SIZE).await?;

        let totals =
            sample.iter().filter_map(|workflow| Some(workflow.finished_at? - workflow.created_at));
        let Some(whole) = Percentiles::of(totals) else { return Ok(None) };

        let mut steps = Vec::new();
        for (index, name) in self.steps.names(WorkflowKind::Onboarding).into_iter().enumerate() {
            let durations = sample.iter().filter_map(|workflow| step_duration(workflow, index));
            if let Some(percentiles) = Percentiles::of(durations) {
                steps.push((name.to_owned(), percentiles));
            }
        }
        Ok(Some(Timings { activations: sample.len(), whole, steps }))
    }

    /// Lists up to `limit` workflows that have failed, are retrying or are slow, oldest first.
    pub async fn stuck_workflows(
        &self,
        actor: &Actor,
        limit: i64,
    ) -> Result<Vec<(Tenant, WorkflowView)>> {
        actor.require_global(Permission::ReadWorkflows)?;
        let cx = &self.services.cx;
        let mut stuck = Vec::new();
        for workflow in store::stuck(&cx.db, cx.now() - SLOW_AFTER, limit).await? {
            let tenant = tenants::find(&cx.db, workflow.tenant_id).await?;
            stuck.push((tenant, workflow.into()));
        }
        Ok(stuck)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The median and the 95th percentile of the durations from 1 to `count` seconds.
    fn percentiles_up_to(count: i64) -> Option<(i64, i64)> {
        let percentiles = Percentiles::of((1..=count).rev().map(TimeDelta::seconds))?;
        Some((percentiles.median.num_seconds(), percentiles.p95.num_seconds()))
    }

    #[test]
    fn percentiles_are_by_nearest_rank() {
        assert_eq!(percentiles_up_to(0), None);
        assert_eq!(percentiles_up_to(1), Some((1, 1)));
        assert_eq!(percentiles_up_to(3), Some((2, 3)));
        assert_eq!(percentiles_up_to(100), Some((50, 95)));
    }
}
