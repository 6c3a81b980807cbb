//! A workflow's stored record and its state machine. Nothing here touches the database.

#[cfg(test)]
mod properties;

use foundation::db::Json;
use foundation::{DateTime, Error, ErrorCode, Result, TenantId, hold, text_enum};
use identity::Invitee;
use provisioning::{RemovedResource, ResourcePlan, RetainedResource};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::steps::{self, point_of_no_return};

text_enum! {
    WorkflowKind {
        Onboarding = "onboarding",
        TierChange = "tier_change",
        Offboarding = "offboarding",
    }
}

impl WorkflowKind {
    /// The kind as it is written in a sentence, such as "tier change".
    pub fn label(self) -> String {
        self.as_str().replace('_', " ")
    }
}

text_enum! {
    /// A workflow that is `retrying` or `waiting` continues by itself. One that has `failed` stays
    /// so until an admin retries it or rolls it back.
    WorkflowStatus {
        Running = "running",
        Retrying = "retrying",
        Waiting = "waiting",
        Failed = "failed",
        Completed = "completed",
        RollingBack = "rolling_back",
        RolledBack = "rolled_back",
    }
}

impl WorkflowStatus {
    /// False for a workflow that has finished, has failed, or waits for a date.
    pub fn is_in_progress(self) -> bool {
        matches!(self, Self::Running | Self::Retrying | Self::RollingBack)
    }
}

/// What a workflow was asked to do. Each kind of workflow uses only some of the fields.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WorkflowInput {
    /// Onboarding: the first admin. This is personal data, so it is erased when the workflow ends.
    pub admin: Option<Invitee>,
    /// Onboarding: the first admin's account, if they created the tenant by signing up.
    pub founder: Option<foundation::AccountId>,
    /// Onboarding: the tenant's identity provider. It is erased when the workflow ends.
    pub connection: Option<identity::ConnectionDraft>,
    /// Tier change: the new tier.
    pub tier: Option<String>,
    /// Tier change: what happens to the tenant's resources. Later config edits do not change it.
    pub plan: Option<ResourcePlan>,
    /// Offboarding: when the retention period ends. `None` means that there is no retention.
    pub delete_after: Option<DateTime>,
    /// Onboarding: set if the tenant comes from an import.
    pub imported: Option<ImportDetails>,
    /// The trace context of the request that started the workflow. Every step joins that trace,
    /// even after a callback or a retry.
    pub trace: Option<String>,
}

/// How the onboarding of an imported tenant differs.
#[derive(Clone, Serialize, Deserialize)]
pub struct ImportDetails {
    /// Whether to email an invitation to the admin.
    pub invite: bool,
    /// Whether the tenant came with existing resources or an existing Stripe customer.
    pub has_adopted: bool,
    /// The existing Stripe customer and subscription to use, instead of creating new ones.
    pub billing: Option<billing_adapter::Adoption>,
}

/// What a workflow has removed or retained.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    /// The resources that were destroyed.
    pub resources: Vec<RemovedResource>,
    /// The resources that were taken out of use, but are kept for a while.
    #[serde(default)]
    pub retained: Vec<RetainedResource>,
    /// How many users lost their membership.
    pub users: usize,
}

/// The progress of one step.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct WorkflowStep {
    /// The state that the step reaches, such as `TENANT_PROVISIONED`.
    pub state: String,
    pub started_at: Option<DateTime>,
    pub completed_at: Option<DateTime>,
    pub undone_at: Option<DateTime>,
    pub attempts: i32,
    /// Why the step last failed, even if a later attempt succeeded.
    pub error: Option<String>,
}

/// A row of the `workflows` table.
#[derive(Clone, sqlx::FromRow)]
pub struct Workflow {
    pub id: Uuid,
    pub tenant_id: TenantId,
    pub kind: WorkflowKind,
    pub status: WorkflowStatus,
    /// Whether the workflow runs backwards, undoing its steps.
    pub undoing: bool,
    pub input: Json<WorkflowInput>,
    pub receipt: Json<Receipt>,
    /// The steps are stored by name, so that an upgrade does not change a running workflow.
    pub steps: Json<Vec<WorkflowStep>>,
    /// The index of the current step in `steps`.
    pub position: i32,
    /// Whether the current step has been called, and now waits for the work that it queued.
    #[sqlx(rename = "underway")]
    pub is_attempt_underway: bool,
    /// Why the workflow has failed, is retrying or is on hold.
    pub error: Option<String>,
    pub created_at: DateTime,
    pub finished_at: Option<DateTime>,
}

impl Workflow {
    pub fn new(
        tenant_id: TenantId,
        kind: WorkflowKind,
        steps: Vec<&str>,
        input: WorkflowInput,
        now: DateTime,
    ) -> Self {
        let new_step = |name: &str| WorkflowStep { state: name.into(), ..WorkflowStep::default() };
        Self {
            id: Uuid::now_v7(),
            tenant_id,
            kind,
            status: WorkflowStatus::Running,
            undoing: false,
            input: Json(WorkflowInput { trace: foundation::trace::current_traceparent(), ..input }),
            receipt: Json::default(),
            steps: Json(steps.into_iter().map(new_step).collect()),
            position: 0,
            is_attempt_underway: false,
            error: None,
            created_at: now,
            finished_at: None,
        }
    }

    /// The name of the step that is being run or undone.
    pub fn step_name(&self) -> &str {
        &self.steps[self.position as usize].state
    }

    fn current_step_mut(&mut self) -> &mut WorkflowStep {
        &mut self.steps[self.position as usize]
    }

    /// Call this before each call of the current step. Returns true if the call starts a new
    /// attempt, and false if it only checks on an attempt that is under way.
    pub fn enter_step(&mut self, now: DateTime) -> bool {
        let is_new_attempt = !self.is_attempt_underway;
        self.is_attempt_underway = true;
        if is_new_attempt && !self.undoing {
            let step = self.current_step_mut();
            step.attempts += 1;
            step.started_at.get_or_insert(now);
        }
        is_new_attempt
    }

    /// Records that the current step was run or undone, and moves on to the next one.
    pub fn step_done(&mut self, now: DateTime) {
        self.is_attempt_underway = false;
        self.mark_running();
        if self.undoing {
            self.current_step_mut().undone_at = Some(now);
            if self.position == 0 {
                self.finish(WorkflowStatus::RolledBack, now);
            } else {
                self.position -= 1;
            }
        } else {
            self.current_step_mut().completed_at = Some(now);
            if self.position as usize + 1 == self.steps.len() {
                self.finish(WorkflowStatus::Completed, now);
            } else {
                self.position += 1;
            }
        }
    }

    /// Ends the workflow, and erases the personal data and secrets in its input.
    fn finish(&mut self, status: WorkflowStatus, now: DateTime) {
        self.status = status;
        self.finished_at = Some(now);
        self.input.admin = None;
        self.input.connection = None;
        if self.undoing && self.kind == WorkflowKind::Onboarding {
            self.input.0 = WorkflowInput::default();
        }
    }

    /// Whether the next step can destroy data, and so must wait while the installation is on hold.
    pub fn next_step_can_destroy(&self, now: DateTime) -> bool {
        match self.kind {
            WorkflowKind::Onboarding => self.undoing,
            WorkflowKind::TierChange => !self.undoing,
            WorkflowKind::Offboarding => {
                let is_due = self.input.delete_after.is_none_or(|due| due <= now);
                !self.undoing && is_due && !steps::precedes_retention(self.step_name())
            }
        }
    }

    /// Pauses the workflow until the hold on a restored installation is released. An offboarding
    /// can still be cancelled meanwhile.
    pub fn hold(&mut self) {
        self.mark_running();
        if self.kind == WorkflowKind::Offboarding && self.can_undo() {
            self.status = WorkflowStatus::Waiting;
        }
        self.error = Some(hold::CAUSE.to_owned());
    }

    pub fn is_held(&self) -> bool {
        self.error.as_deref() == Some(hold::CAUSE)
    }

    /// Marks the remaining steps as done without running them. This is for a restored workflow
    /// that completed after the backup was made.
    pub fn end_as_completed(&mut self, now: DateTime) {
        self.undoing = false;
        while self.finished_at.is_none() {
            self.step_done(now);
        }
    }

    /// Marks the steps as undone without running them. This is for a restored workflow that was
    /// rolled back, or replaced by a later one, after the backup was made.
    pub fn end_as_undone(&mut self, now: DateTime) {
        self.undoing = true;
        while self.finished_at.is_none() {
            self.step_done(now);
        }
    }

    /// Clears the error, and sets the status to `running` or `rolling_back`.
    pub fn mark_running(&mut self) {
        self.status =
            if self.undoing { WorkflowStatus::RollingBack } else { WorkflowStatus::Running };
        self.error = None;
    }

    /// Records that a driver's job failed and will be retried by the outbox. The step keeps waiting
    /// for that job, and shows the job's attempts as its own.
    pub fn step_retried_by_driver(&mut self, cause: String, next_attempt: i32) {
        self.record_error(cause);
        self.is_attempt_underway = true;
        if !self.undoing {
            self.status = WorkflowStatus::Retrying;
            let step = self.current_step_mut();
            step.attempts = step.attempts.max(next_attempt);
        }
    }

    /// Records that the step itself returned a temporary error. Its next call is a new attempt.
    pub fn step_retried_by_engine(&mut self, cause: String) {
        self.record_error(cause);
        self.is_attempt_underway = false;
        if !self.undoing {
            self.status = WorkflowStatus::Retrying;
        }
    }

    pub fn step_failed(&mut self, cause: String) {
        self.record_error(cause);
        self.status = WorkflowStatus::Failed;
        self.is_attempt_underway = false;
    }

    fn record_error(&mut self, cause: String) {
        // During a rollback, a step keeps the error that led to the rollback.
        if !self.undoing || self.current_step_mut().error.is_none() {
            self.current_step_mut().error = Some(cause.clone());
        }
        self.error = Some(cause);
    }

    /// Tries the step again, in the direction that it failed in.
    pub fn retry(&mut self) -> Result<()> {
        self.require_failed_or_retrying("retried")?;
        self.is_attempt_underway = false;
        self.mark_running();
        Ok(())
    }

    /// Starts the rollback that an admin has asked for.
    pub fn roll_back(&mut self) -> Result<()> {
        self.require_failed_or_retrying("rolled back")?;
        if self.input.imported.as_ref().is_some_and(|imported| imported.has_adopted) {
            let detail = "A rollback would remove the resources and end the subscription that this \
                          tenant was imported with. Retry it, or offboard it if that is what you \
                          want.";
            return Err(Error::with_code(ErrorCode::Adopted, detail));
        }
        self.start_undoing()
    }

    /// Turns the workflow around. The current step is undone first, because it may have done part
    /// of its work, and then the steps before it.
    pub fn start_undoing(&mut self) -> Result<()> {
        if !self.can_undo() {
            let detail =
                format!("The {} is past the point where it can be undone.", self.kind.label());
            return Err(Error::with_code(ErrorCode::TooLate, detail));
        }
        self.undoing = true;
        self.is_attempt_underway = false;
        self.mark_running();
        Ok(())
    }

    /// Starts to undo a failed tier change without waiting for an admin, because the tenant's
    /// writes may be blocked. Past the point of no return, the tier change stays failed.
    pub fn roll_back_if_tier_change(&mut self) {
        if self.kind == WorkflowKind::TierChange && !self.undoing {
            self.start_undoing().ok();
        }
    }

    /// Whether the workflow is still before its point of no return.
    pub fn can_undo(&self) -> bool {
        let point = point_of_no_return(self.kind);
        !self.steps.iter().any(|step| step.state == point && step.completed_at.is_some())
    }

    /// Whether the engine may call the current step: the workflow has neither finished nor failed.
    pub fn is_runnable(&self) -> bool {
        self.status.is_in_progress() || self.status == WorkflowStatus::Waiting
    }

    /// The current error, together with the one that made a tier change roll itself back.
    pub fn cause(&self) -> Option<String> {
        match (self.rollback_cause(), &self.error) {
            (Some(original), Some(current)) => {
                Some(format!("{original}\nUndoing that failed: {current}"))
            }
            (Some(original), None) => Some(original.to_owned()),
            (None, current) => current.clone(),
        }
    }

    fn rollback_cause(&self) -> Option<&str> {
        if !self.undoing || self.kind != WorkflowKind::TierChange {
            return None;
        }
        let failed_step = self.steps.iter().find(|step| step.completed_at.is_none())?;
        failed_step.error.as_deref()
    }

    /// The error for a request that would start a second workflow while this one is unfinished.
    pub fn already_running_error(&self) -> Error {
        let detail =
            format!("The tenant's {} is {}, and must end first.", self.kind.label(), self.status);
        let hint = if self.status == WorkflowStatus::Waiting {
            " Resuming the tenant cancels it."
        } else {
            ""
        };
        Error::with_code(ErrorCode::WorkflowRunning, detail + hint)
    }

    fn require_failed_or_retrying(&self, verb: &str) -> Result<()> {
        if self.status == WorkflowStatus::Failed && self.finished_at.is_some() {
            return Err(Error::with_code(
                ErrorCode::WorkflowSuperseded,
                "An offboarding has superseded it.",
            ));
        }
        if matches!(self.status, WorkflowStatus::Failed | WorkflowStatus::Retrying) {
            return Ok(());
        }
        let kind = self.kind.label();
        let status = self.status;
        let detail =
            format!("The {kind} is {status}. Only a failed or retrying one can be {verb}.");
        Err(Error::with_code(ErrorCode::WorkflowNotFailed, detail))
    }
}
