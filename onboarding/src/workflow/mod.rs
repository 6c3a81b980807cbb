//! A workflow's record, and its transitions. Nothing here touches the database.

#[cfg(test)]
mod properties;

use foundation::db::Json;
use foundation::{DateTime, Error, Result, TenantId, hold, text_enum};
use identity::Invitee;
use provisioning::{Removed, ResourcePlan, Retained};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::steps::{self, point_of_no_return};

text_enum! {
    #[schema(as = WorkflowKind)]
    Kind {
        Onboarding = "onboarding",
        TierChange = "tier_change",
        Offboarding = "offboarding",
    }
}

impl Kind {
    pub fn words(self) -> String {
        self.as_str().replace('_', " ")
    }
}

text_enum! {
    /// `retrying` and `waiting` go on by themselves; `failed` waits for an admin to retry or roll
    /// back.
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
    /// Whether it is at work, rather than over, stopped or waiting for a date.
    pub fn is_moving(self) -> bool {
        matches!(self, Self::Running | Self::Retrying | Self::RollingBack)
    }
}

/// What a workflow was asked to do. The admin is dropped at the end, being personal data.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Input {
    pub admin: Option<Invitee>,
    /// The admin's account, if they have signed up by themselves.
    pub founder: Option<foundation::AccountId>,
    pub connection: Option<identity::ConnectionDraft>,
    pub tier: Option<String>,
    /// What a tier change does to the tenant's resources, whatever the config says later.
    pub plan: Option<ResourcePlan>,
    pub delete_after: Option<DateTime>,
    pub imported: Option<Imported>,
    /// Of the request that began it, so that a callback or a retry goes on in the same trace.
    pub trace: Option<String>,
}

/// How the onboarding of an imported tenant differs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Imported {
    pub invite: bool,
    /// It has resources or a customer that we did not make.
    pub has_adopted: bool,
    pub billing: Option<billing_adapter::Adoption>,
}

/// What a workflow has removed or retained.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    pub resources: Vec<Removed>,
    /// What it has taken out of use and kept, instead of destroying it.
    #[serde(default)]
    pub retained: Vec<Retained>,
    /// How many users lost their membership.
    pub users: usize,
}

/// How one step has fared.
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

#[derive(Clone, sqlx::FromRow)]
pub struct Workflow {
    pub id: Uuid,
    pub tenant_id: TenantId,
    pub kind: Kind,
    pub status: WorkflowStatus,
    pub undoing: bool,
    pub input: Json<Input>,
    pub receipt: Json<Receipt>,
    /// Stored by name, so that a workflow keeps its steps across an upgrade.
    pub steps: Json<Vec<WorkflowStep>>,
    pub position: i32,
    pub underway: bool,
    pub error: Option<String>,
    pub created_at: DateTime,
    pub finished_at: Option<DateTime>,
}

impl Workflow {
    pub fn new(
        tenant_id: TenantId,
        kind: Kind,
        steps: Vec<&str>,
        input: Input,
        now: DateTime,
    ) -> Self {
        let record = |name: &str| WorkflowStep { state: name.into(), ..WorkflowStep::default() };
        Self {
            id: Uuid::now_v7(),
            tenant_id,
            kind,
            status: WorkflowStatus::Running,
            undoing: false,
            input: Json(Input { trace: foundation::trace::current(), ..input }),
            receipt: Json::default(),
            steps: Json(steps.into_iter().map(record).collect()),
            position: 0,
            underway: false,
            error: None,
            created_at: now,
            finished_at: None,
        }
    }

    /// The name of the step that is being run or undone.
    pub fn step(&self) -> &str {
        &self.steps[self.position as usize].state
    }

    fn current(&mut self) -> &mut WorkflowStep {
        &mut self.steps[self.position as usize]
    }

    /// Gives whether this begins an attempt, rather than looking at one again.
    pub fn enter_step(&mut self, now: DateTime) -> bool {
        let fresh = !std::mem::replace(&mut self.underway, true);
        if fresh && !self.undoing {
            self.current().attempts += 1;
            self.current().started_at.get_or_insert(now);
        }
        fresh
    }

    pub fn step_done(&mut self, now: DateTime) {
        self.underway = false;
        self.go_on();
        let is_last = if self.undoing {
            self.current().undone_at = Some(now);
            self.position == 0
        } else {
            self.current().completed_at = Some(now);
            self.position as usize + 1 == self.steps.len()
        };
        if is_last {
            self.status =
                if self.undoing { WorkflowStatus::RolledBack } else { WorkflowStatus::Completed };
            (self.finished_at, self.input.admin, self.input.connection) = (Some(now), None, None);
            if self.undoing && self.kind == Kind::Onboarding {
                self.input.0 = Input::default();
            }
        } else {
            self.position += if self.undoing { -1 } else { 1 };
        }
    }

    /// Whether its next step can destroy data, and so waits while the installation is held.
    pub fn next_step_can_destroy(&self, now: DateTime) -> bool {
        match self.kind {
            Kind::Onboarding => self.undoing,
            Kind::TierChange => !self.undoing,
            Kind::Offboarding => {
                let is_due = self.input.delete_after.is_none_or(|due| due <= now);
                !self.undoing && is_due && !steps::precedes_retention(self.step())
            }
        }
    }

    /// It waits for the release of a restored installation. An offboarding can still be cancelled.
    pub fn hold(&mut self) {
        self.go_on();
        if self.kind == Kind::Offboarding && self.can_undo() {
            self.status = WorkflowStatus::Waiting;
        }
        self.error = Some(hold::CAUSE.to_owned());
    }

    pub fn is_held(&self) -> bool {
        self.error.as_deref() == Some(hold::CAUSE)
    }

    /// Records that its remaining steps were done after the backup that it comes from.
    pub fn end_as_completed(&mut self, now: DateTime) {
        self.undoing = false;
        while self.finished_at.is_none() {
            self.step_done(now);
        }
    }

    /// Records that it was undone, or overtaken, after the backup that it comes from.
    pub fn end_as_undone(&mut self, now: DateTime) {
        self.undoing = true;
        while self.finished_at.is_none() {
            self.step_done(now);
        }
    }

    /// Nothing is wrong at the moment.
    pub fn go_on(&mut self) {
        self.status =
            if self.undoing { WorkflowStatus::RollingBack } else { WorkflowStatus::Running };
        self.error = None;
    }

    /// `attempt` is the number of the next one, if the step repeats by itself. Otherwise the
    /// engine begins it.
    pub fn step_retrying(&mut self, cause: String, attempt: Option<i32>) {
        self.note(cause);
        self.underway = attempt.is_some();
        if !self.undoing {
            self.status = WorkflowStatus::Retrying;
            self.current().attempts = self.current().attempts.max(attempt.unwrap_or(0));
        }
    }

    pub fn step_failed(&mut self, cause: String) {
        self.note(cause);
        (self.status, self.underway) = (WorkflowStatus::Failed, false);
    }

    fn note(&mut self, cause: String) {
        if !self.undoing || self.current().error.is_none() {
            self.current().error = Some(cause.clone());
        }
        self.error = Some(cause);
    }

    /// Tries the step again, in the direction that it failed in.
    pub fn retry(&mut self) -> Result<()> {
        self.require_trouble("retried")?;
        self.underway = false;
        self.go_on();
        Ok(())
    }

    /// Undoes the current step, which may have done part of its work, and then those before it.
    pub fn roll_back(&mut self) -> Result<()> {
        self.require_trouble("rolled back")?;
        if self.input.imported.as_ref().is_some_and(|imported| imported.has_adopted) {
            let detail = "A rollback would remove the resources and end the subscription that this \
                          tenant was imported with. Retry it, or offboard it if that is what you \
                          want.";
            return Err(Error::conflict("adopted", detail));
        }
        self.undo()
    }

    pub fn undo(&mut self) -> Result<()> {
        if !self.can_undo() {
            let detail =
                format!("The {} is past the point where it can be undone.", self.kind.words());
            return Err(Error::conflict("too_late", detail));
        }
        (self.undoing, self.underway) = (true, false);
        self.go_on();
        Ok(())
    }

    /// A tenant whose writes may be blocked cannot wait for an admin.
    pub fn undo_if_it_cannot_wait(&mut self) {
        if self.kind == Kind::TierChange && !self.undoing {
            self.undo().ok();
        }
    }

    pub fn can_undo(&self) -> bool {
        let point = point_of_no_return(self.kind);
        !self.steps.iter().any(|step| step.state == point && step.completed_at.is_some())
    }

    pub fn can_go_on(&self) -> bool {
        self.status.is_moving() || self.status == WorkflowStatus::Waiting
    }

    /// What went wrong: now or, for a tier change that undid itself, before that.
    pub fn cause(&self) -> Option<String> {
        let stopped_at = self.steps.iter().find(|step| step.completed_at.is_none());
        let earlier = stopped_at.filter(|_| self.undoing && self.kind == Kind::TierChange);
        match (earlier.and_then(|step| step.error.clone()), self.error.clone()) {
            (Some(first), Some(then)) => Some(format!("{first}\nUndoing that failed: {then}")),
            (first, then) => then.or(first),
        }
    }

    /// The refusal of a second workflow.
    pub fn is_in_the_way(&self) -> Error {
        let detail =
            format!("The tenant's {} is {}, and must end first.", self.kind.words(), self.status);
        let hint = if self.status == WorkflowStatus::Waiting {
            " Resuming the tenant cancels it."
        } else {
            ""
        };
        Error::conflict("workflow_running", detail + hint)
    }

    fn require_trouble(&self, verb: &str) -> Result<()> {
        if self.status == WorkflowStatus::Failed && self.finished_at.is_some() {
            return Err(Error::conflict(
                "workflow_superseded",
                "An offboarding has superseded it.",
            ));
        }
        if matches!(self.status, WorkflowStatus::Failed | WorkflowStatus::Retrying) {
            return Ok(());
        }
        let (kind, status) = (self.kind.words(), self.status);
        let detail =
            format!("The {kind} is {status}. Only a failed or retrying one can be {verb}.");
        Err(Error::conflict("workflow_not_failed", detail))
    }
}
