//! The sign-ups that are waiting for approval.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::Page;
use onboarding::signup::{PendingSignUp, SignUpMode, SignUps};

use crate::request::{AdminRequest, Outcome};
use crate::ui::format::FormatTime;
use crate::ui::{English, Success};

#[derive(Template)]
#[template(path = "console/signups.html")]
struct SignUpsPage<'a> {
    request: &'a AdminRequest,
    waiting: Page<PendingSignUp>,
    /// Shown when no sign-up is waiting.
    advice: English<&'static str>,
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let signups = &request.console.signups;
    let body = SignUpsPage {
        request: &request,
        waiting: signups.list_pending(&request.actor, &request.paging()?).await?,
        advice: English(explain_empty_list(signups)),
    };
    request.layout("Sign-ups", &body)?.into_response()
}

fn explain_empty_list(signups: &SignUps) -> &'static str {
    let has_plans = signups.plans().is_ok();
    match (signups.config.mode, has_plans) {
        (SignUpMode::Off, _) => {
            "Sign-up is off. Set signup.mode in the config to open or approval."
        }
        (_, false) => "No tier is on offer. Set self_service = true on one.",
        (SignUpMode::Approval, true) => {
            "A customer shows up here once they have confirmed their address."
        }
        (SignUpMode::Open, true) => {
            "Sign-up is open to all. To decide on each, set signup.mode to approval."
        }
    }
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let signups = &request.console.signups;
    match request.action() {
        "approve" => {
            signups.approve(&request.actor, request.form.id()?).await?;
            Ok(Outcome::Reload(Success::Approved))
        }
        "decline" => {
            signups.decline(&request.actor, request.form.id()?).await?;
            Ok(Outcome::Reload(Success::Declined))
        }
        _ => Ok(Outcome::ShowPage),
    }
}
