//! What needs a system admin, each with the page that mends it.

use chrono::TimeDelta;
use foundation::events::{self, EventFilter};
use foundation::outbox::{Lane, inspection};
use foundation::paging::Paging;
use foundation::{Result, hold, text};
use onboarding::{Services, WorkflowStatus};
use provisioning::rollouts::RolloutStatus;
use provisioning::{ResourceFilter, ResourceStatus, Role};

use super::{timeline, webhooks};
use crate::ui::labels::sentence;
use crate::visit::Visit;

/// Of each kind.
const MOST: u32 = 8;
const BACKLOG_AFTER: TimeDelta = TimeDelta::minutes(1);
const PROVIDER_DOWN_FOR: TimeDelta = TimeDelta::minutes(15);

pub struct Concern {
    pub tone: &'static str,
    pub title: String,
    pub detail: String,
    pub remedy: &'static str,
    pub route: String,
}

#[derive(Default)]
struct Concerns(Vec<Concern>);

impl Concerns {
    fn add(
        &mut self,
        tone: &'static str,
        title: String,
        detail: &str,
        remedy: &'static str,
        page: String,
    ) {
        let detail = text::clip(detail.lines().next().unwrap_or_default(), 200);
        self.0.push(Concern { tone, title, detail, remedy, route: format!("/console{page}") });
    }
}

/// Failures come first.
pub async fn gather(v: &Visit) -> Result<Vec<Concern>> {
    let mut all = Concerns::default();
    data(v, &mut all).await?;
    workflows(v, &mut all).await?;
    billing(v, &mut all).await?;
    queues(v, &mut all).await?;
    integrations(v, &mut all).await?;
    providers(v, &mut all).await?;
    all.0.sort_by_key(|concern| concern.tone != "bad");
    Ok(all.0)
}

/// What puts tenants' data at risk, or keeps it longer than was promised.
async fn data(v: &Visit, all: &mut Concerns) -> Result<()> {
    let Services { cx, provisioning, .. } = v.services();
    if hold::is_active(&cx.db).await? {
        let title = "This installation was restored from a backup, and is held".to_owned();
        all.add("bad", title, hold::EFFECT, "See what to do", "/resources".into());
    }
    for (pool, table) in provisioning.known_unprotected_tables().await?.iter().take(MOST as usize) {
        let title = format!("The table {table} in the pool {pool} does not keep tenants apart");
        let detail = "It has no tenant_id column, so every pooled tenant can read it.";
        all.add("bad", title, detail, "See what to do", "/resources".into());
    }
    let filter = ResourceFilter {
        role: Some(Role::Retained),
        status: Some(ResourceStatus::Failed),
        ..ResourceFilter::default()
    };
    for resource in provisioning.list(&v.actor, filter, &Paging::first(MOST)).await?.items {
        let title = format!("A retained copy of {} could not be closed or purged", resource.name);
        let cause = resource.error.unwrap_or_default();
        all.add("bad", title, &cause, "See the cause", "/resources?role=retained".into());
    }
    Ok(())
}

async fn workflows(v: &Visit, all: &mut Concerns) -> Result<()> {
    let mut troubled = v.console.onboarding.troubled(&v.actor, i64::from(MOST) + 1).await?;
    let has_more = troubled.len() > MOST as usize;
    troubled.truncate(MOST as usize);
    for (tenant, workflow) in troubled {
        let (tone, state, remedy) = match workflow.status {
            WorkflowStatus::Failed => ("bad", "failed", "Open to retry"),
            WorkflowStatus::Retrying => ("warn", "is retrying", "See the cause"),
            _ => ("warn", "is slow", "See its progress"),
        };
        let title = format!("{} of {} {state}", sentence(workflow.kind.as_str()), tenant.name);
        let step = timeline::describe(workflow.current.as_deref().unwrap_or_default()).0;
        let age = text::duration(v.services().cx.now() - workflow.started_at);
        let detail = format!("{step}: {}", workflow.error.unwrap_or(format!("started {age} ago")));
        all.add(tone, title, &detail, remedy, format!("/tenants/{}", tenant.id));
    }
    if has_more {
        let title = "More workflows have failed or are slow".to_owned();
        all.add(
            "warn",
            title,
            "Only the oldest are shown.",
            "List",
            "/tenants?status=onboarding".into(),
        );
    }
    let waiting = v.console.signups.waiting(&v.actor, &Paging::first(1)).await?;
    if let Some(oldest) = waiting.items.first() {
        let age = text::duration(v.services().cx.now() - oldest.created_at);
        let detail = format!("The oldest has waited {age}.");
        all.add("warn", "Sign-ups wait for approval".into(), &detail, "Review", "/signups".into());
    }
    Ok(())
}

async fn billing(v: &Visit, all: &mut Concerns) -> Result<()> {
    let Services { cx, billing, .. } = v.services();
    if billing.is_provider_down() {
        let detail = "Tenants are still activated. Their billing catches up when it is back.";
        let page = "/outbox?lane=billing".to_owned();
        all.add("bad", "Stripe is not answering".into(), detail, "See what waits", page);
    }
    for account in billing.failed(&v.actor, MOST.into()).await? {
        let tenant = tenants::find(&cx.db, account.tenant_id).await?;
        let (title, cause) = (format!("Billing of {} failed", tenant.name), account.error);
        all.add(
            "bad",
            title,
            &cause.unwrap_or_default(),
            "Open to retry",
            format!("/tenants/{}", tenant.id),
        );
    }
    Ok(())
}

async fn queues(v: &Visit, all: &mut Concerns) -> Result<()> {
    let cx = &v.services().cx;
    let jobs = |count: i64| format!("{count} {}", if count == 1 { "job" } else { "jobs" });
    for backlog in inspection::backlogs(&cx.db, &v.actor).await? {
        let (lane, name) = (backlog.lane, sentence(backlog.lane.as_str()));
        if backlog.failed > 0 {
            let (title, page) = (
                format!("{name}: {} failed", jobs(backlog.failed)),
                format!("/outbox?lane={lane}&failed=true"),
            );
            all.add(
                "bad",
                title,
                "A failed job runs again only if you retry it.",
                "Open to retry",
                page,
            );
        }
        // The other lanes' delays show as slow workflows and failing webhooks.
        let age = backlog
            .since
            .map(|since| cx.now() - since)
            .filter(|_| matches!(lane, Lane::Billing | Lane::Mail));
        if let Some(age) = age.filter(|age| *age > BACKLOG_AFTER || backlog.retrying > 0) {
            let title = format!("{name} backlog of {}", jobs(backlog.waiting));
            let detail = format!("The oldest has waited {}.", text::duration(age));
            all.add("warn", title, &detail, "See what waits", format!("/outbox?lane={lane}"));
        }
    }
    Ok(())
}

async fn integrations(v: &Visit, all: &mut Concerns) -> Result<()> {
    let Services { cx, provisioning, .. } = v.services();
    for webhook in ::webhooks::list(cx, &v.actor, &Paging::first(100)).await?.items {
        if let Some(cause) = webhooks::trouble(v, &webhook).await? {
            let (title, page) = (
                format!("Webhook {} is failing", webhook.url),
                format!("/webhooks/{}", webhook.id),
            );
            all.add("bad", title, &cause, "See deliveries", page);
        }
    }
    for rollout in provisioning.rollouts(&v.actor, &Paging::first(20)).await?.items {
        if rollout.status == RolloutStatus::Failed {
            let title = format!("Rollout of {} has stopped", rollout.resource);
            all.add(
                "bad",
                title,
                &rollout.error.unwrap_or_default(),
                "Open to resume",
                "/rollouts".into(),
            );
        }
    }
    Ok(())
}

/// Identity providers that someone has lately failed to reach.
async fn providers(v: &Visit, all: &mut Concerns) -> Result<()> {
    let cx = &v.services().cx;
    let name = Some("connection.sign_in_failed".to_owned());
    let filter = EventFilter { name, ..EventFilter::default() };
    let mut failures = events::list(&cx.db, &v.actor, filter, &Paging::first(100)).await?.items;
    let mut seen = std::collections::HashSet::new();
    failures.retain(|event| {
        event.data["unreachable"] == true
            && cx.now() - event.created_at < PROVIDER_DOWN_FOR
            && seen.insert((event.tenant_id, event.data["connection"].to_string()))
    });
    for event in failures.iter().take(MOST as usize) {
        let [name, reason] =
            ["connection", "reason"].map(|key| event.data[key].as_str().unwrap_or_default());
        let (owner, page) = match event.tenant_id {
            Some(id) => (tenants::find(&cx.db, id).await?.name, format!("/tenants/{id}/sso")),
            None => ("the console".to_owned(), "/sso".to_owned()),
        };
        let title = format!("The provider {name} of {owner} did not answer");
        all.add("warn", title, reason, "Test it", page);
    }
    Ok(())
}
