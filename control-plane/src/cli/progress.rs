//! `--wait`: follows a workflow on stderr until it has stopped.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use foundation::{TenantId, text};
use indicatif::ProgressBar;
use onboarding::{Kind, WorkflowStatus, WorkflowStep, WorkflowView};
use serde::de::DeserializeOwned;

use super::client::{Client, Unreachable};
use super::output::printable;

const POLL_EVERY: Duration = Duration::from_millis(200);
/// Long enough for the server to restart.
const PATIENCE: Duration = Duration::from_secs(60);

/// Polls a route, under a spinner if stderr is a terminal.
pub struct Watch {
    spinner: ProgressBar,
    printed: HashSet<String>,
    polled: bool,
}

impl Watch {
    pub fn new() -> Self {
        let spinner = ProgressBar::new_spinner();
        spinner.enable_steady_tick(Duration::from_millis(100));
        Self { spinner, printed: HashSet::new(), polled: false }
    }

    pub async fn poll<T: DeserializeOwned>(
        &mut self,
        client: &mut Client,
        route: &str,
    ) -> Result<T> {
        let since = Instant::now();
        loop {
            if std::mem::replace(&mut self.polled, true) {
                tokio::time::sleep(POLL_EVERY).await;
            }
            match client.get(route).await {
                Err(error) if error.is::<Unreachable>() && since.elapsed() < PATIENCE => {
                    self.say_once(format!("{error}; still trying"));
                }
                answer => return answer,
            }
        }
    }

    pub fn say_once(&mut self, line: String) {
        if self.printed.insert(line.clone()) {
            self.spinner.suspend(|| eprintln!("{}", printable(&line)));
        }
    }

    pub fn doing(&self, what: String) {
        self.spinner.set_message(what);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.spinner.finish_and_clear();
    }
}

pub fn route_of(tenant: TenantId, kind: Kind) -> String {
    format!("/tenants/{tenant}/{}", kind.as_str().replace('_', "-"))
}

pub async fn follow(client: &mut Client, tenant: TenantId, kind: Kind) -> Result<WorkflowView> {
    let route = route_of(tenant, kind);
    let mut watch = Watch::new();
    loop {
        let workflow: WorkflowView = watch.poll(client, &route).await?;
        if workflow.undoing {
            for step in workflow.steps.iter().rev().filter(|step| step.undone_at.is_some()) {
                watch.say_once(format!("↩ {:<22} undone", step.state));
            }
        } else {
            for step in workflow.steps.iter().filter(|step| step.completed_at.is_some()) {
                watch.say_once(format!("✓ {:<22} {}", step.state, took(step)));
            }
        }
        let current = workflow.current.clone().unwrap_or_default();
        if workflow.is_held {
            return Ok(workflow);
        }
        match &workflow.error {
            _ if workflow.status == WorkflowStatus::Failed => {
                watch.say_once(format!("✗ {current:<22} failed"));
            }
            _ if workflow.status == WorkflowStatus::Waiting => {
                let until = workflow.delete_after.map(super::output::time).unwrap_or_default();
                watch.say_once(format!("… {current:<22} waiting until {until}"));
            }
            Some(_) if workflow.undoing => {}
            Some(cause) => watch.say_once(format!("… {current:<22} retrying: {cause}")),
            None => {}
        }
        // A short retention is worth waiting for.
        let is_soon =
            |due| due - foundation::Clock::default().now() < chrono::TimeDelta::minutes(1);
        let is_due = workflow.status == WorkflowStatus::Waiting
            && workflow.delete_after.is_some_and(is_soon);
        if !workflow.status.is_moving() && !is_due {
            return Ok(workflow);
        }
        watch.doing(current);
    }
}

pub fn took(step: &WorkflowStep) -> String {
    let times = step.started_at.zip(step.completed_at);
    times.map(|(started, completed)| text::duration(completed - started)).unwrap_or_default()
}
