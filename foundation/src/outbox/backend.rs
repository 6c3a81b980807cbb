//! Our outbox table as an apalis backend: the only module that knows apalis.
//!
//! apalis's own SQL backends cannot enqueue in our transactions, order by key or fence a lease.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use apalis::layers::WorkerBuilderExt;
use apalis_core::backend::finalize::Ephemeral;
use apalis_core::backend::{Backend, BackendConfig};
use apalis_core::error::BoxDynError;
use apalis_core::layers::Identity;
use apalis_core::task::Task;
use apalis_core::task::builder::TaskBuilder;
use apalis_core::task::task_id::TaskId;
use apalis_core::worker::builder::WorkerBuilder;
use apalis_core::worker::context::WorkerContext;
use apalis_core::worker::ext::parallelize::ParallelizeExt;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::mpsc::UnboundedReceiver;

use super::Lane;
use super::worker::{Attempt, Runner};

/// Runs attempts until their channel closes and the last one has ended.
pub(super) fn work(
    lane: Lane,
    attempts: UnboundedReceiver<Attempt>,
    runner: Arc<Runner>,
) -> BoxFuture<'static, ()> {
    let worker = WorkerBuilder::new(lane.as_str())
        .backend(Leased(attempts))
        .parallelize(tokio::spawn)
        .catch_panic()
        .build(move |attempt: Attempt| {
            let runner = runner.clone();
            async move {
                runner.run(attempt).await;
                Ok::<_, BoxDynError>(())
            }
        });
    // Boxed here, because rustc cannot prove this future `Send` inside another.
    let report = move |error| tracing::error!(%lane, %error, "the lane's worker stopped");
    worker.run().boxed().unwrap_or_else(report).boxed()
}

struct Leased(UnboundedReceiver<Attempt>);

impl Backend for Leased {
    type Task = Task<Attempt>;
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
        self.0.poll_recv(cx).map(|attempt| {
            attempt.map(|attempt| {
                // apalis tracks tasks by id, and two attempts at one job can overlap.
                let id = TaskId::String(format!("{}/{}", attempt.job.id, attempt.job.lease_token));
                Ok(TaskBuilder::new(attempt).task_id(id).build())
            })
        })
    }

    fn poll_close(
        &mut self,
        _: &mut Context<'_>,
        worker: &WorkerContext,
    ) -> Poll<Result<(), Infallible>> {
        // It fails only when the worker has stopped already.
        worker.stop().ok();
        Poll::Ready(Ok(()))
    }
}

impl BackendConfig for Leased {
    type Args = Attempt;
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
