//! The apalis backend of a lane, which turns the poller's claimed jobs into apalis tasks.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use apalis_core::backend::finalize::Ephemeral;
use apalis_core::backend::{Backend, BackendConfig};
use apalis_core::layers::Identity;
use apalis_core::task::Task;
use apalis_core::task::builder::TaskBuilder;
use apalis_core::task::task_id::TaskId;
use apalis_core::worker::context::WorkerContext;
use tokio::sync::mpsc::UnboundedReceiver;

use super::attempt::Attempt;

pub(super) type AttemptTask = Task<Arc<Attempt>>;

pub(super) struct OutboxBackend {
    pub from_poller: UnboundedReceiver<Attempt>,
}

fn into_task(attempt: Attempt) -> AttemptTask {
    // apalis requires unique task ids. The job's id is not enough, because an attempt that has
    // lost its lease can still be running when this node claims the job again.
    let id = TaskId::String(format!("{}/{}", attempt.job.id, attempt.job.lease_token));
    let attempt = Arc::new(attempt);
    // An acknowledger gets the task's data but not its arguments, so the attempt is in both.
    TaskBuilder::new(attempt.clone()).data(attempt).task_id(id).build()
}

impl Backend for OutboxBackend {
    type Task = AttemptTask;
    type Error = Infallible;

    fn poll_ready(
        &mut self,
        _: &mut Context<'_>,
        _: &WorkerContext,
    ) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        _: &WorkerContext,
    ) -> Poll<Option<Result<Self::Task, Infallible>>> {
        let next = ready!(self.from_poller.poll_recv(cx));
        Poll::Ready(next.map(|attempt| Ok(into_task(attempt))))
    }

    /// apalis calls this once the channel has closed and the last attempt has ended.
    fn poll_close(
        &mut self,
        _: &mut Context<'_>,
        worker: &WorkerContext,
    ) -> Poll<Result<(), Infallible>> {
        // Stopping fails only if the worker has stopped already.
        worker.stop().ok();
        Poll::Ready(Ok(()))
    }
}

impl BackendConfig for OutboxBackend {
    type Args = Arc<Attempt>;
    type Id = String;
    type Kind = Ephemeral;
    type Config = ();
    type Layer = Identity;

    fn config(&self) -> &() {
        &()
    }

    fn middleware(&mut self, _: &mut WorkerContext) -> Identity {
        Identity::new()
    }
}
