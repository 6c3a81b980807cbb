//! Rollouts, wave by wave.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use provisioning::rollouts::{NewRollout, Rollout, RolloutStatus};

use crate::ui::charts::Bar;
use crate::ui::labels::{Badged, Dated, figure};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/rollouts.html")]
struct RolloutsPage<'a> {
    v: &'a Visit,
    rollouts: &'a Page<Rollout>,
    resources: Vec<&'a String>,
}

fn progress(rollout: &Rollout) -> Bar {
    Bar::new(rollout.updated, rollout.updated + rollout.failed, rollout.total)
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let rollouts = v.services().provisioning.rollouts(&v.actor, &v.paging()?).await?;
    let tiers = v.services().tenants.tiers.iter();
    let mut resources: Vec<_> = tiers.flat_map(|(_, tier)| tier.resources.keys()).collect();
    resources.sort();
    resources.dedup();
    let is_running = rollouts.items.iter().any(|rollout| rollout.status == RolloutStatus::Running);
    v.page("Rollouts", &RolloutsPage { v: &v, rollouts: &rollouts, resources })?
        .live(is_running)
        .show()
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (provisioning, form) = (&v.services().provisioning, &v.posted);
    match v.action() {
        "start" => {
            let new = NewRollout {
                resource: form.text("resource").to_owned(),
                version: form.owned("version"),
                canary: form.number("canary")?,
                concurrency: form.number("concurrency")?,
                max_failures: form.number("max_failures")?,
            };
            provisioning.start_rollout(&v.actor, new, &v.once()?).await?
        }
        "pause" => provisioning.pause_rollout(&v.actor, form.id()?).await?,
        "resume" => provisioning.resume_rollout(&v.actor, form.id()?).await?,
        _ => return Ok(Outcome::Stay),
    };
    Ok(Outcome::Go(v.route.clone()))
}
