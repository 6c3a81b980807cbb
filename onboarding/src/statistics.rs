//! How onboardings are going: how long they take, and which need a person.

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::metrics::METRICS;
use foundation::{Actor, DateTime, Result};
use tenants::Tenant;

use crate::workflow::{Kind, Workflow, WorkflowStatus};
use crate::{Onboarding, WorkflowView, store};

/// How many of the latest activations the timings come from.
const SAMPLE: i64 = 1000;
const SLOW_AFTER: TimeDelta = TimeDelta::minutes(10);

#[derive(Clone, Copy)]
pub struct Spread {
    pub median: TimeDelta,
    pub p95: TimeDelta,
}

pub struct Timings {
    pub activations: usize,
    /// From the request to `TENANT_ACTIVATED`.
    pub whole: Spread,
    /// Each from the end of the one before, so that time in the queue counts.
    pub steps: Vec<(String, Spread)>,
}

impl Spread {
    /// By nearest rank.
    fn of(times: impl Iterator<Item = TimeDelta>) -> Option<Self> {
        let mut times: Vec<_> = times.collect();
        times.sort_unstable();
        let at = |percent: usize| times.get((times.len() * percent).div_ceil(100).checked_sub(1)?);
        Some(Self { median: *at(50)?, p95: *at(95)? })
    }
}

fn step_time(workflow: &Workflow, step: usize) -> Option<TimeDelta> {
    let end = |step: usize| -> Option<DateTime> { workflow.steps.get(step)?.completed_at };
    Some(end(step)? - step.checked_sub(1).map_or(Some(workflow.created_at), end)?)
}

/// The unfinished workflows of one kind and status.
#[derive(sqlx::FromRow)]
pub struct Unfinished {
    pub kind: Kind,
    pub status: WorkflowStatus,
    pub count: i64,
    pub since: Option<DateTime>,
}

/// Counts the step that is being completed, and with the last step the workflow.
pub(crate) fn time_step(tx: &mut Tx, workflow: &Workflow) {
    let (at, kind, now) = (workflow.position as usize, workflow.kind.as_str(), tx.now());
    let before = at.checked_sub(1).and_then(|before| workflow.steps.get(before)?.completed_at);
    let since = |start: DateTime| (now - start).to_std().unwrap_or_default();
    let (step, took) = (workflow.step().to_owned(), since(before.unwrap_or(workflow.created_at)));
    let whole = (at + 1 == workflow.steps.len()).then(|| since(workflow.created_at));
    if !workflow.undoing {
        tx.after_commit(move || {
            METRICS.steps.observe([kind, &step], took);
            whole.into_iter().for_each(|whole| METRICS.workflows.observe([kind], whole));
        });
    }
}

impl Onboarding {
    /// An entry for each kind and each status that an unfinished workflow can have.
    pub async fn unfinished(&self, actor: &Actor) -> Result<Vec<Unfinished>> {
        use WorkflowStatus::{Failed, Retrying, RollingBack, Running, Waiting};
        actor.require_system_admin()?;
        let mut all = store::count_unfinished(&self.services.cx.db).await?;
        for &kind in Kind::ALL {
            for status in [Running, Retrying, Failed, RollingBack, Waiting] {
                if !all.iter().any(|found| (found.kind, found.status) == (kind, status)) {
                    all.push(Unfinished { kind, status, count: 0, since: None });
                }
            }
        }
        Ok(all)
    }

    /// Absent until a tenant has been activated.
    pub async fn timings(&self, actor: &Actor) -> Result<Option<Timings>> {
        actor.require_system_admin()?;
        let done = store::latest_onboarded(&self.services.cx.db, SAMPLE).await?;
        let whole = Spread::of(done.iter().filter_map(|w| Some(w.finished_at? - w.created_at)));
        let names = self.steps.names(Kind::Onboarding).into_iter().enumerate();
        let steps = names.filter_map(|(step, name)| {
            Some((name.to_owned(), Spread::of(done.iter().filter_map(|w| step_time(w, step)))?))
        });
        Ok(whole.map(|whole| Timings { activations: done.len(), whole, steps: steps.collect() }))
    }

    /// Up to `most` workflows that have failed, are retrying or are slow, oldest first.
    pub async fn troubled(&self, actor: &Actor, most: i64) -> Result<Vec<(Tenant, WorkflowView)>> {
        actor.require_system_admin()?;
        let cx = &self.services.cx;
        let mut troubled = Vec::new();
        for workflow in store::troubled(&cx.db, cx.now() - SLOW_AFTER, most).await? {
            troubled.push((tenants::find(&cx.db, workflow.tenant_id).await?, workflow.into()));
        }
        Ok(troubled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let of = |n| Spread::of((1..=n).rev().map(TimeDelta::seconds));
        let seconds = |n| of(n).map(|s| (s.median.num_seconds(), s.p95.num_seconds()));
        assert_eq!([0, 1, 3, 100].map(seconds), [None, Some((1, 1)), Some((2, 3)), Some((50, 95))]);
    }
}
