//! Collects the alerts of the overview's "Needs attention" list. Each links to where it is fixed.

use std::collections::HashSet;

use chrono::TimeDelta;
use foundation::events::{self, EventFilter};
use foundation::outbox::{Lane, inspection};
use foundation::paging::Paging;
use foundation::{Result, hold, text};
use onboarding::{Services, WorkflowStatus};
use provisioning::rollouts::RolloutStatus;
use provisioning::{ResourceFilter, ResourceStatus, Role};

use super::timeline;
use super::webhooks::latest_failure;
use crate::request::AdminRequest;
use crate::ui::Tone;
use crate::ui::format::humanize;

const MAX_ALERTS_PER_KIND: u32 = 8;
const MAX_DETAIL_BYTES: usize = 200;
/// How long a job may wait before its lane counts as having a backlog.
const BACKLOG_AFTER: TimeDelta = TimeDelta::minutes(1);
/// How long after a failed sign-in an identity provider is still reported as unreachable.
const UNREACHABLE_PROVIDER_SHOWN_FOR: TimeDelta = TimeDelta::minutes(15);

pub struct Alert {
    pub tone: Tone,
    pub title: String,
    pub detail: String,
    pub link_text: &'static str,
    /// Where the link leads, relative to `/console`.
    pub path: String,
}

/// Returns every alert, with failures before warnings.
pub async fn collect(request: &AdminRequest) -> Result<Vec<Alert>> {
    let mut alerts = Vec::new();
    check_tenant_data(request, &mut alerts).await?;
    check_workflows(request, &mut alerts).await?;
    check_signups(request, &mut alerts).await?;
    check_billing(request, &mut alerts).await?;
    check_outbox(request, &mut alerts).await?;
    check_webhooks(request, &mut alerts).await?;
    check_rollouts(request, &mut alerts).await?;
    check_identity_providers(request, &mut alerts).await?;

    // A detail is often an error message, which can be long.
    for alert in &mut alerts {
        let first_line = alert.detail.lines().next().unwrap_or_default();
        alert.detail = text::clip(first_line, MAX_DETAIL_BYTES);
    }
    alerts.sort_by_key(|alert| alert.tone != Tone::Bad);
    Ok(alerts)
}

/// Finds what puts tenants' data at risk, or keeps it for longer than was promised.
async fn check_tenant_data(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let Services { cx, provisioning, .. } = request.services();
    if hold::is_active(&cx.db).await? {
        alerts.push(Alert {
            tone: Tone::Bad,
            title: "This installation was restored from a backup, and is held".to_owned(),
            detail: hold::EFFECT.to_owned(),
            link_text: "See what to do",
            path: "/resources".to_owned(),
        });
    }

    let unprotected_tables = provisioning.known_unprotected_tables().await?;
    for (pool, table) in unprotected_tables.iter().take(MAX_ALERTS_PER_KIND as usize) {
        alerts.push(Alert {
            tone: Tone::Bad,
            title: format!("The table {table} in the pool {pool} does not keep tenants apart"),
            detail: "It has no tenant_id column, so every pooled tenant can read it.".to_owned(),
            link_text: "See what to do",
            path: "/resources".to_owned(),
        });
    }

    let filter = ResourceFilter {
        role: Some(Role::Retained),
        status: Some(ResourceStatus::Failed),
        ..ResourceFilter::default()
    };
    let paging = Paging::first(MAX_ALERTS_PER_KIND);
    for resource in provisioning.list(&request.actor, filter, &paging).await?.items {
        alerts.push(Alert {
            tone: Tone::Bad,
            title: format!("A retained copy of {} could not be closed or purged", resource.name),
            detail: resource.error.unwrap_or_default(),
            link_text: "See the cause",
            path: "/resources?role=retained".to_owned(),
        });
    }
    Ok(())
}

async fn check_workflows(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    // One extra row shows whether there are more than we list.
    let limit = i64::from(MAX_ALERTS_PER_KIND) + 1;
    let mut workflows = request.console.onboarding.stuck_workflows(&request.actor, limit).await?;
    let has_more = workflows.len() > MAX_ALERTS_PER_KIND as usize;
    workflows.truncate(MAX_ALERTS_PER_KIND as usize);

    for (tenant, workflow) in workflows {
        let (tone, state, link_text) = match workflow.status {
            WorkflowStatus::Failed => (Tone::Bad, "failed", "Open to retry"),
            WorkflowStatus::Retrying => (Tone::Warning, "is retrying", "See the cause"),
            _ => (Tone::Warning, "is slow", "See its progress"),
        };
        let step = timeline::step_title(workflow.current.as_deref().unwrap_or_default());
        let age = text::duration(request.services().cx.now() - workflow.started_at);
        let cause = workflow.error.unwrap_or_else(|| format!("started {age} ago"));
        alerts.push(Alert {
            tone,
            title: format!("{} of {} {state}", humanize(workflow.kind.as_str()), tenant.name),
            detail: format!("{step}: {cause}"),
            link_text,
            path: format!("/tenants/{}", tenant.id),
        });
    }
    if has_more {
        alerts.push(Alert {
            tone: Tone::Warning,
            title: "More workflows have failed or are slow".to_owned(),
            detail: "Only the oldest are shown.".to_owned(),
            link_text: "List",
            path: "/tenants?status=onboarding".to_owned(),
        });
    }
    Ok(())
}

async fn check_signups(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let waiting = request.console.signups.list_pending(&request.actor, &Paging::first(1)).await?;
    if let Some(oldest) = waiting.items.first() {
        let age = text::duration(request.services().cx.now() - oldest.created_at);
        alerts.push(Alert {
            tone: Tone::Warning,
            title: "Sign-ups wait for approval".to_owned(),
            detail: format!("The oldest has waited {age}."),
            link_text: "Review",
            path: "/signups".to_owned(),
        });
    }
    Ok(())
}

async fn check_billing(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let Services { cx, billing, .. } = request.services();
    if billing.is_provider_down() {
        alerts.push(Alert {
            tone: Tone::Bad,
            title: "Stripe is not answering".to_owned(),
            detail: "Tenants are still activated. Their billing catches up when it is back."
                .to_owned(),
            link_text: "See what waits",
            path: "/outbox?lane=billing".to_owned(),
        });
    }
    for account in billing.failed_accounts(&request.actor, MAX_ALERTS_PER_KIND.into()).await? {
        let tenant = tenants::find(&cx.db, account.tenant_id).await?;
        alerts.push(Alert {
            tone: Tone::Bad,
            title: format!("Billing of {} failed", tenant.name),
            detail: account.error.unwrap_or_default(),
            link_text: "Open to retry",
            path: format!("/tenants/{}", tenant.id),
        });
    }
    Ok(())
}

async fn check_outbox(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let cx = &request.services().cx;
    for backlog in inspection::backlogs(&cx.db, &request.actor).await? {
        let lane = backlog.lane;
        let lane_name = humanize(lane.as_str());
        if backlog.failed > 0 {
            alerts.push(Alert {
                tone: Tone::Bad,
                title: format!("{lane_name}: {} failed", count_jobs(backlog.failed)),
                detail: "A failed job runs again only if you retry it.".to_owned(),
                link_text: "Open to retry",
                path: format!("/outbox?lane={lane}&failed=true"),
            });
        }

        // A delay in any other lane is already reported as a slow workflow or a failing webhook.
        if !matches!(lane, Lane::Billing | Lane::Mail) {
            continue;
        }
        let Some(since) = backlog.since else { continue };
        let age = cx.now() - since;
        if age > BACKLOG_AFTER || backlog.retrying > 0 {
            alerts.push(Alert {
                tone: Tone::Warning,
                title: format!("{lane_name} backlog of {}", count_jobs(backlog.waiting)),
                detail: format!("The oldest has waited {}.", text::duration(age)),
                link_text: "See what waits",
                path: format!("/outbox?lane={lane}"),
            });
        }
    }
    Ok(())
}

fn count_jobs(count: i64) -> String {
    if count == 1 { "1 job".to_owned() } else { format!("{count} jobs") }
}

async fn check_webhooks(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let cx = &request.services().cx;
    let all = webhooks::list(cx, &request.actor, &Paging::first(100)).await?;
    for webhook in all.items {
        if let Some(cause) = latest_failure(request, &webhook).await? {
            alerts.push(Alert {
                tone: Tone::Bad,
                title: format!("Webhook {} is failing", webhook.url),
                detail: cause,
                link_text: "See deliveries",
                path: format!("/webhooks/{}", webhook.id),
            });
        }
    }
    Ok(())
}

async fn check_rollouts(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let provisioning = &request.services().provisioning;
    for rollout in provisioning.rollouts(&request.actor, &Paging::first(20)).await?.items {
        if rollout.status == RolloutStatus::Failed {
            alerts.push(Alert {
                tone: Tone::Bad,
                title: format!("Rollout of {} has stopped", rollout.resource),
                detail: rollout.error.unwrap_or_default(),
                link_text: "Open to resume",
                path: "/rollouts".to_owned(),
            });
        }
    }
    Ok(())
}

/// Finds the identity providers that a recent sign-in could not reach.
async fn check_identity_providers(request: &AdminRequest, alerts: &mut Vec<Alert>) -> Result<()> {
    let cx = &request.services().cx;
    let name = Some("connection.sign_in_failed".to_owned());
    let filter = EventFilter { name, ..EventFilter::default() };
    let mut failures =
        events::list(&cx.db, &request.actor, filter, &Paging::first(100)).await?.items;
    failures.retain(|event| {
        event.data["unreachable"] == true
            && cx.now() - event.created_at < UNREACHABLE_PROVIDER_SHOWN_FOR
    });

    // The list starts with the newest event, so this keeps each connection's newest failure.
    let mut reported = HashSet::new();
    failures
        .retain(|event| reported.insert((event.tenant_id, event.data["connection"].to_string())));

    for event in failures.iter().take(MAX_ALERTS_PER_KIND as usize) {
        let connection = event.data["connection"].as_str().unwrap_or_default();
        let (owner, path) = match event.tenant_id {
            Some(id) => (tenants::find(&cx.db, id).await?.name, format!("/tenants/{id}/sso")),
            None => ("the console".to_owned(), "/sso".to_owned()),
        };
        alerts.push(Alert {
            tone: Tone::Warning,
            title: format!("The provider {connection} of {owner} did not answer"),
            detail: event.data["reason"].as_str().unwrap_or_default().to_owned(),
            link_text: "Test it",
            path,
        });
    }
    Ok(())
}
