//! Sign-ups that wait for approval.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use onboarding::signup::{SignUpMode, Waiting};

use crate::ui::labels::Dated;
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/signups.html")]
struct SignUpsPage<'a> {
    v: &'a Visit,
    waiting: Page<Waiting>,
    advice: &'static str,
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, decide(&v));
    let signups = &v.console.signups;
    let advice = match signups.config.mode {
        SignUpMode::Off => "Sign-up is off. Set signup.mode in the config to open or approval.",
        _ if signups.plans().is_err() => "No tier is on offer. Set self_service = true on one.",
        SignUpMode::Approval => "A customer shows up here once they have confirmed their address.",
        SignUpMode::Open => {
            "Sign-up is open to all. To decide on each, set signup.mode to approval."
        }
    };
    let waiting = signups.waiting(&v.actor, &v.paging()?).await?;
    v.page("Sign-ups", &SignUpsPage { v: &v, waiting, advice })?.show()
}

async fn decide(v: &Visit) -> Result<Outcome> {
    let signups = &v.console.signups;
    match v.action() {
        "approve" => {
            signups.approve(&v.actor, v.posted.id()?).await.map(|()| Outcome::Done("approved"))
        }
        "decline" => {
            signups.decline(&v.actor, v.posted.id()?).await.map(|()| Outcome::Done("declined"))
        }
        _ => Ok(Outcome::Stay),
    }
}
