//! The progress of each rollout, with forms to start, pause and resume one.

use std::collections::BTreeSet;

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use provisioning::rollouts::{NewRollout, Rollout, RolloutStatus};

use crate::request::{AdminRequest, Outcome};
use crate::ui::charts::Bar;
use crate::ui::format::{FormatTime, group_digits};
use crate::ui::{English, HasBadge};

#[derive(Template)]
#[template(path = "console/rollouts.html")]
struct RolloutsPage<'a> {
    request: &'a AdminRequest,
    rollouts: &'a Page<Rollout>,
    /// The names of the resources that any tier has.
    resources: BTreeSet<&'a String>,
}

fn progress_bar(rollout: &Rollout) -> Bar {
    Bar::new(rollout.updated, rollout.updated + rollout.failed, rollout.total)
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let services = request.services();
    let rollouts = services.provisioning.rollouts(&request.actor, &request.paging()?).await?;
    let tiers = services.tenants.tiers.iter();
    let resources = tiers.flat_map(|(_, tier)| tier.resources.keys()).collect();

    let body = RolloutsPage { request: &request, rollouts: &rollouts, resources };
    let is_running = rollouts.items.iter().any(|rollout| rollout.status == RolloutStatus::Running);
    request.layout("Rollouts", &body)?.live(is_running).into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let provisioning = &request.services().provisioning;
    let form = &request.form;
    match request.action() {
        "start" => {
            let rollout = NewRollout {
                resource: form.text("resource").to_owned(),
                version: form.trimmed("version"),
                canary: form.number("canary")?,
                concurrency: form.number("concurrency")?,
                max_failures: form.number("max_failures")?,
            };
            provisioning.start_rollout(&request.actor, rollout, &request.idempotency()?).await?
        }
        "pause" => provisioning.pause_rollout(&request.actor, form.id()?).await?,
        "resume" => provisioning.resume_rollout(&request.actor, form.id()?).await?,
        _ => return Ok(Outcome::ShowPage),
    };
    Ok(Outcome::Redirect(request.route.clone()))
}
