//! `--wait`: polls the API until an operation ends, and shows its progress on stderr.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::TimeDelta;
use foundation::{Clock, TenantId, text};
use indicatif::ProgressBar;
use onboarding::{WorkflowKind, WorkflowStatus, WorkflowStep, WorkflowView};
use serde::de::DeserializeOwned;

use super::client::{Client, Unreachable};
use super::output::{self, printable};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long an unreachable server is retried. This is enough for it to restart.
const RETRY_UNREACHABLE_FOR: Duration = Duration::from_secs(60);
/// `--wait` stays for an offboarding's retention period only if that ends within this time.
const MAX_RETENTION_WAIT: TimeDelta = TimeDelta::minutes(1);

/// Polls an API route. It shows a spinner until it is dropped, if stderr is a terminal.
pub struct Poller {
    spinner: ProgressBar,
    printed_lines: HashSet<String>,
    is_first_poll: bool,
}

impl Poller {
    pub fn new() -> Self {
        let spinner = ProgressBar::new_spinner();
        spinner.enable_steady_tick(Duration::from_millis(100));
        Self { spinner, printed_lines: HashSet::new(), is_first_poll: true }
    }

    /// Fetches `route`. Every request but the first waits a moment before it is sent.
    pub async fn poll<T: DeserializeOwned>(
        &mut self,
        client: &mut Client,
        route: &str,
    ) -> Result<T> {
        let started = Instant::now();
        loop {
            if !self.is_first_poll {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            self.is_first_poll = false;

            let error = match client.get(route).await {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            if !error.is::<Unreachable>() || started.elapsed() >= RETRY_UNREACHABLE_FOR {
                return Err(error);
            }
            self.print_once(format!("{error}; still trying"));
        }
    }

    /// Prints `line` above the spinner, unless the same line has been printed before.
    pub fn print_once(&mut self, line: String) {
        if self.printed_lines.insert(line.clone()) {
            self.spinner.suspend(|| eprintln!("{}", printable(&line)));
        }
    }

    /// Sets the text beside the spinner.
    pub fn set_status(&self, status: String) {
        self.spinner.set_message(status);
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}

/// The API route of the tenant's latest workflow of this kind.
pub fn workflow_route(tenant: TenantId, kind: WorkflowKind) -> String {
    format!("/tenants/{tenant}/{}", kind.as_str().replace('_', "-"))
}

/// Prints each step of a workflow as it ends. Returns when the workflow has ended or is on hold,
/// or when it will make no progress soon.
pub async fn wait_for_workflow(
    client: &mut Client,
    tenant: TenantId,
    kind: WorkflowKind,
) -> Result<WorkflowView> {
    let route = workflow_route(tenant, kind);
    let mut poller = Poller::new();
    loop {
        let workflow: WorkflowView = poller.poll(client, &route).await?;
        print_finished_steps(&mut poller, &workflow);
        if workflow.is_held {
            return Ok(workflow);
        }

        let current_step = workflow.current.clone().unwrap_or_default();
        if let Some(line) = describe_stalled_step(&workflow, &current_step) {
            poller.print_once(line);
        }
        if !workflow.status.is_in_progress() && !retention_ends_soon(&workflow) {
            return Ok(workflow);
        }
        poller.set_status(current_step);
    }
}

fn print_finished_steps(poller: &mut Poller, workflow: &WorkflowView) {
    if workflow.undoing {
        for step in workflow.steps.iter().rev().filter(|step| step.undone_at.is_some()) {
            poller.print_once(format!("↩ {:<22} undone", step.state));
        }
    } else {
        for step in workflow.steps.iter().filter(|step| step.completed_at.is_some()) {
            poller.print_once(format!("✓ {:<22} {}", step.state, step_duration(step)));
        }
    }
}

/// Returns a line if the current step has failed, is waiting, or is being retried.
fn describe_stalled_step(workflow: &WorkflowView, step: &str) -> Option<String> {
    if workflow.status == WorkflowStatus::Failed {
        return Some(format!("✗ {step:<22} failed"));
    }
    if workflow.status == WorkflowStatus::Waiting {
        let until = workflow.delete_after.map(output::timestamp).unwrap_or_default();
        return Some(format!("… {step:<22} waiting until {until}"));
    }
    // During a rollback, `error` is the reason for the rollback and not a sign of a retry.
    if workflow.undoing {
        return None;
    }
    let cause = workflow.error.as_ref()?;
    Some(format!("… {step:<22} retrying: {cause}"))
}

fn retention_ends_soon(workflow: &WorkflowView) -> bool {
    workflow.status == WorkflowStatus::Waiting
        && workflow
            .delete_after
            .is_some_and(|end| end - Clock::default().now() < MAX_RETENTION_WAIT)
}

/// How long the step took, or an empty string if it has not completed.
pub fn step_duration(step: &WorkflowStep) -> String {
    match (step.started_at, step.completed_at) {
        (Some(started), Some(completed)) => text::duration(completed - started),
        _ => String::new(),
    }
}
