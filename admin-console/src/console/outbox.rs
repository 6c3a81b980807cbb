//! The outbox: each lane's backlog, and its jobs.

use askama::Template;
use axum::response::Response;
use foundation::outbox::Lane;
use foundation::outbox::inspection::{self, Backlog, QueuedJob};
use foundation::paging::Page;
use foundation::{DateTime, Result, text};
use tenants::Tenant;

use super::{name_of, tenants_of};
use crate::ui::labels::{Badge, Dated, figure, sentence};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/outbox.html")]
struct OutboxPage<'a> {
    v: &'a Visit,
    backlogs: Vec<Backlog>,
    jobs: Page<QueuedJob>,
    tenants: Vec<Tenant>,
    now: DateTime,
}

impl OutboxPage<'_> {
    fn badge(&self, job: &QueuedJob) -> Badge {
        let (tone, text) = match job {
            QueuedJob { failed_at: Some(_), .. } => ("bad", "Failed"),
            QueuedJob { is_running: true, .. } => ("busy", "Running"),
            QueuedJob { attempts: 1.., .. } => ("warn", "Retrying"),
            _ if job.run_at > self.now => ("idle", "Scheduled"),
            _ => ("idle", "Queued"),
        };
        Badge { tone, text }
    }
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, retry(&v));
    let cx = &v.services().cx;
    let jobs = inspection::jobs(&cx.db, &v.actor, v.filter()?, &v.paging()?).await?;
    let tenants = tenants_of(&v, jobs.items.iter().map(|job| job.tenant_id)).await?;
    let backlogs = inspection::backlogs(&cx.db, &v.actor).await?;
    v.page("Outbox", &OutboxPage { v: &v, backlogs, jobs, tenants, now: cx.now() })?.show()
}

async fn retry(v: &Visit) -> Result<Outcome> {
    if v.action() != "retry" {
        return Ok(Outcome::Stay);
    }
    inspection::retry(&v.services().cx.db, &v.actor, v.posted.id()?).await?;
    Ok(Outcome::Done("queued"))
}
