//! Property test: whatever steps return and admins do, steps run in order and undo in reverse.

use proptest::prelude::*;

use super::*;
use crate::steps::StepRegistry;

/// What the current step returns when the engine calls it.
#[derive(Clone, Copy, Debug)]
enum Reply {
    Done,
    Waiting,
    DriverRetries { next_attempt: i32 },
    TemporaryError,
    Failed,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    CallStep(Reply),
    AdminRetries,
    AdminRollsBack,
}

/// A step that finished, by its position in the workflow.
#[derive(Debug, PartialEq)]
enum Finished {
    Ran(i32),
    Undone(i32),
}

fn actions() -> impl Strategy<Value = Vec<Action>> {
    let retry = prop_oneof![
        Just(Reply::TemporaryError),
        (1..9).prop_map(|next_attempt| Reply::DriverRetries { next_attempt }),
    ];
    let action = prop_oneof![
        4 => Just(Action::CallStep(Reply::Done)),
        1 => Just(Action::CallStep(Reply::Waiting)),
        1 => retry.prop_map(Action::CallStep),
        2 => Just(Action::CallStep(Reply::Failed)),
        2 => Just(Action::AdminRetries),
        2 => Just(Action::AdminRollsBack),
    ];
    proptest::collection::vec(action, 0..40)
}

/// Does what the engine does with a step's reply, and adds a step that finished to `history`.
fn call_step(workflow: &mut Workflow, reply: Reply, history: &mut Vec<Finished>) {
    if !workflow.is_runnable() {
        return;
    }
    let now = DateTime::default();
    workflow.enter_step(now);
    match reply {
        Reply::Done => {
            let position = workflow.position;
            history.push(if workflow.undoing {
                Finished::Undone(position)
            } else {
                Finished::Ran(position)
            });
            workflow.step_done(now);
        }
        Reply::Waiting => workflow.mark_running(),
        Reply::DriverRetries { next_attempt } => {
            workflow.step_retried_by_driver("cause".into(), next_attempt);
        }
        Reply::TemporaryError => workflow.step_retried_by_engine("cause".into()),
        Reply::Failed => {
            workflow.step_failed("cause".into());
            workflow.roll_back_if_tier_change();
        }
    }
}

/// An admin's request succeeds only on a failed or retrying workflow, and otherwise changes
/// nothing.
fn request_as_admin(workflow: &mut Workflow, request: fn(&mut Workflow) -> Result<()>) {
    let before = workflow.status;
    match request(workflow) {
        Ok(()) => assert!(matches!(before, WorkflowStatus::Failed | WorkflowStatus::Retrying)),
        Err(_) => assert_eq!(workflow.status, before),
    }
}

proptest! {
    #[test]
    fn steps_run_once_in_order_and_are_undone_in_reverse(
        kind in proptest::sample::select(WorkflowKind::ALL),
        mut actions in actions(),
    ) {
        let names = StepRegistry::new(&|step| step).names(kind);
        let step_count = names.len() as i32;
        let no_return = names.iter().position(|name| *name == point_of_no_return(kind)).unwrap();
        let input = WorkflowInput::default();
        let mut workflow =
            Workflow::new(TenantId::random(), kind, names, input, DateTime::default());

        // In the end an admin retries and every step succeeds, so the workflow must finish.
        actions.push(Action::AdminRetries);
        actions.extend([Action::CallStep(Reply::Done); 12]);

        let mut history = Vec::new();
        for action in actions {
            match action {
                Action::CallStep(reply) => call_step(&mut workflow, reply, &mut history),
                Action::AdminRetries => request_as_admin(&mut workflow, Workflow::retry),
                Action::AdminRollsBack => request_as_admin(&mut workflow, Workflow::roll_back),
            }
            let has_failed = workflow.status == WorkflowStatus::Failed;
            prop_assert!(!has_failed || workflow.cause().is_some());
            prop_assert_eq!(workflow.finished_at.is_none(), has_failed || workflow.is_runnable());
        }

        let ran = history.iter().filter(|step| matches!(step, Finished::Ran(_))).count() as i32;
        let mut expected: Vec<_> = (0..ran).map(Finished::Ran).collect();
        if workflow.status == WorkflowStatus::RolledBack {
            prop_assert!(ran <= no_return as i32);
            // The step that failed is undone too, because it may have done part of its work.
            expected.extend((0..=ran).rev().map(Finished::Undone));
        } else {
            prop_assert_eq!(workflow.status, WorkflowStatus::Completed);
            prop_assert_eq!(ran, step_count);
        }
        prop_assert_eq!(history, expected);
    }
}
