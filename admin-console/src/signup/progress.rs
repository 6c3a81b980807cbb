//! The page that tells a new customer how far their sign-up has come.

use askama::Template;
use foundation::i18n::Message;
use foundation::pages::View;
use foundation::{Actor, Result};
use onboarding::{WorkflowKind, WorkflowStatus};
use tenants::{OnboardingState, Tenant};

use crate::Console;
use crate::ui::{PageContext, Tone};

#[derive(Clone, Copy)]
pub enum Stage {
    LinkSent,
    AwaitingApproval,
    Onboarding,
    /// The onboarding has failed or is being rolled back.
    Stuck,
    /// The sign-up was declined, or its tenant is gone.
    Ended,
}

impl Stage {
    fn title(self) -> Message {
        match self {
            Self::LinkSent => Message::SignupSentTitle,
            Self::AwaitingApproval => Message::SignupReviewTitle,
            Self::Onboarding => Message::SignupPreparingTitle,
            Self::Stuck => Message::SignupStuckTitle,
            Self::Ended => Message::SignupEndedTitle,
        }
    }

    fn explanation(self) -> Message {
        match self {
            Self::LinkSent => Message::SignupSent,
            Self::AwaitingApproval => Message::SignupReview,
            Self::Onboarding => Message::SignupPreparing,
            Self::Stuck => Message::SignupStuck,
            Self::Ended => Message::SignupEnded,
        }
    }

    fn can_start_again(self) -> bool {
        matches!(self, Self::LinkSent | Self::Ended)
    }
}

struct Step {
    title: Message,
    tone: Tone,
    is_current: bool,
}

#[derive(Template)]
#[template(path = "signup/progress.html")]
struct ProgressPage<'a> {
    page: &'a PageContext,
    subtitle: &'a str,
    stage: Stage,
    steps: Vec<Step>,
}

/// The page for a stage that has no steps to show.
pub fn view(page: &PageContext, subtitle: &str, stage: Stage) -> Result<View> {
    View::card(page.t(stage.title()), &ProgressPage { page, subtitle, stage, steps: Vec::new() })
}

/// The page with the steps of the tenant's onboarding. It does not show why a step failed, because
/// the cause is for system admins only.
pub async fn onboarding_view(
    console: &Console,
    page: &PageContext,
    tenant: &Tenant,
) -> Result<View> {
    let workflow =
        console.onboarding.workflow(&Actor::System, tenant.id, WorkflowKind::Onboarding).await?;
    let is_stuck = workflow.status == WorkflowStatus::Failed || workflow.undoing;

    let mut steps = Vec::new();
    for step in &workflow.steps {
        let Ok(state) = step.state.parse() else { continue };
        let is_current = workflow.current.as_ref() == Some(&step.state);
        let tone = if is_current && is_stuck {
            Tone::Held
        } else if is_current {
            Tone::Busy
        } else if step.completed_at.is_some() {
            Tone::Good
        } else {
            Tone::Idle
        };
        steps.push(Step { title: step_title(state), tone, is_current });
    }

    let stage = if is_stuck { Stage::Stuck } else { Stage::Onboarding };
    View::card(page.t(stage.title()), &ProgressPage { page, subtitle: &tenant.name, stage, steps })
}

fn step_title(state: OnboardingState) -> Message {
    match state {
        OnboardingState::TenantCreated => Message::StepTenantCreated,
        OnboardingState::TenantProvisioned => Message::StepTenantProvisioned,
        OnboardingState::BillingInitialized => Message::StepBillingInitialized,
        OnboardingState::UserCreated => Message::StepUserCreated,
        OnboardingState::TenantActivated => Message::StepTenantActivated,
    }
}
