//! The outbox: the backlog of each lane, and the jobs that are waiting or have failed.

use askama::Template;
use axum::response::Response;
use foundation::i18n::Message;
use foundation::outbox::Lane;
use foundation::outbox::inspection::{self, Backlog, QueuedJob};
use foundation::paging::Page;
use foundation::{DateTime, Result, text};

use super::TenantLinks;
use crate::request::{AdminRequest, Outcome};
use crate::ui::format::{FormatTime, group_digits, humanize};
use crate::ui::{Badge, English, Success, Tone};

#[derive(Template)]
#[template(path = "console/outbox.html")]
struct OutboxPage<'a> {
    request: &'a AdminRequest,
    backlogs: Vec<Backlog>,
    jobs: Page<QueuedJob>,
    tenants: TenantLinks<'a>,
    now: DateTime,
}

impl OutboxPage<'_> {
    fn badge(&self, job: &QueuedJob) -> Badge {
        if job.failed_at.is_some() {
            Badge::new(Tone::Bad, "Failed")
        } else if job.is_running {
            Badge::new(Tone::Busy, "Running")
        } else if job.attempts > 0 {
            Badge::new(Tone::Warning, "Retrying")
        } else if job.run_at > self.now {
            Badge::new(Tone::Idle, "Scheduled")
        } else {
            Badge::new(Tone::Idle, "Queued")
        }
    }

    fn age(&self, since: &DateTime) -> String {
        text::duration(self.now - *since)
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let cx = &request.services().cx;
    let filter = request.parse_query()?;
    let jobs = inspection::jobs(&cx.db, &request.actor, filter, &request.paging()?).await?;
    let tenants = TenantLinks::load(&request, jobs.items.iter().map(|job| job.tenant_id)).await?;
    let backlogs = inspection::backlogs(&cx.db, &request.actor).await?;

    let body = OutboxPage { request: &request, backlogs, jobs, tenants, now: cx.now() };
    request.layout("Outbox", &body)?.into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    if request.action() != "retry" {
        return Ok(Outcome::ShowPage);
    }
    inspection::retry(&request.services().cx.db, &request.actor, request.form.id()?).await?;
    Ok(Outcome::Reload(Success::Queued))
}
