//! A lane's apalis worker, and the middleware that each attempt passes through.
//!
//! From the outside in:
//!
//! | Layer | Whose | Purpose |
//! | --- | --- | --- |
//! | `parallelize` | apalis | Runs the attempt in a task of its own |
//! | `ack_with` | apalis | Passes the result to our [`RecordOutcome`], which stores it |
//! | [`RenewLease`] | ours | Renews the lease, and cancels the attempt if the lease is lost |
//! | `TimeoutLayer` | apalis | Cancels the attempt after the time that [`AttemptTimeout`] sets |
//! | `CatchPanicLayer` | apalis | Turns a panic into an error |
//!
//! The order matters. The acknowledger is outside the other layers, so it also sees timeouts and
//! panics. It runs after the handler's future has been dropped, so the handler can no longer hold
//! a transaction that would block the acknowledger's write.

use std::any::Any;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use apalis::layers::TimeoutLayer;
use apalis::layers::catch_panic::CatchPanicLayer;
use apalis_core::error::BoxDynError;
use apalis_core::task::ExecutionContext;
use apalis_core::worker::builder::WorkerBuilder;
use apalis_core::worker::ext::ack::{Acknowledge, AcknowledgementExt};
use apalis_core::worker::ext::parallelize::ParallelizeExt;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio_util::task::AbortOnDropHandle;
use tower::layer::layer_fn;
use tower::timeout::error::Elapsed;
use tower::timeout::future::ResponseFuture;
use tower::{Layer, Service};
use tracing::Instrument;

use super::attempt::{Attempt, Outcome};
use super::backend::{AttemptTask, OutboxBackend};
use super::{Failure, Handlers, Lane};
use crate::http::with_request_id;
use crate::text;

/// Runs attempts until their channel has closed and the last one has ended.
pub(super) fn run(
    lane: Lane,
    from_poller: UnboundedReceiver<Attempt>,
    handlers: Arc<Handlers>,
) -> BoxFuture<'static, ()> {
    let worker = WorkerBuilder::new(lane.as_str())
        .backend(OutboxBackend { from_poller })
        .parallelize(tokio::spawn)
        .ack_with(RecordOutcome)
        .layer(layer_fn(RenewLease))
        .layer(layer_fn(AttemptTimeout))
        .layer(CatchPanicLayer::with_panic_handler(panic_failure))
        .build(move |attempt: Arc<Attempt>| call_handler(handlers.clone(), attempt));

    let log_error = move |error| tracing::error!(%lane, %error, "the lane's worker stopped");
    // The future is boxed here, because rustc cannot prove that it is `Send` inside another future.
    worker.run().boxed().unwrap_or_else(log_error).boxed()
}

async fn call_handler(handlers: Arc<Handlers>, attempt: Arc<Attempt>) -> Result<(), Failure> {
    let job = &attempt.job;
    let handling = handlers.run(&job.kind, job.payload.0.clone(), attempt.lease.clone());
    with_request_id(job.request_id.clone(), handling).await
}

/// A panic is retried like any transient failure, because it may depend on data that changes.
fn panic_failure(panic: &Box<dyn Any + Send>) -> Failure {
    let message = if let Some(message) = panic.downcast_ref::<&str>() {
        *message
    } else if let Some(message) = panic.downcast_ref::<String>() {
        message.as_str()
    } else {
        "no message"
    };
    Failure::transient(format!("the job panicked: {message}"))
}

/// Applies apalis's timeout layer with each attempt's own timeout. Added directly to the worker,
/// that layer would have one fixed timeout for all kinds of job.
struct AttemptTimeout<S>(S);

impl<S> Service<AttemptTask> for AttemptTimeout<S>
where
    S: Service<AttemptTask, Error = BoxDynError>,
{
    type Response = S::Response;
    type Error = BoxDynError;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxDynError>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, task: AttemptTask) -> Self::Future {
        TimeoutLayer::new(task.args.timeout).layer(&mut self.0).call(task)
    }
}

/// Renews the lease while the inner service runs, and cancels that service if the lease is lost.
struct RenewLease<S>(S);

#[derive(Debug, thiserror::Error)]
#[error("the worker has lost its lease on the job")]
struct LeaseLost;

impl<S> Service<AttemptTask> for RenewLease<S>
where
    S: Service<AttemptTask, Response = (), Error = BoxDynError>,
    S::Future: Send + 'static,
{
    type Response = ();
    type Error = BoxDynError;
    type Future = BoxFuture<'static, Result<(), BoxDynError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxDynError>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, task: AttemptTask) -> Self::Future {
        let attempt = task.args.clone();
        let span = attempt.span.clone();
        // The handler gets a separate task, so that renewals go on while it keeps its thread busy.
        let handling = self.0.call(task).instrument(span.clone());
        let handler_task = AbortOnDropHandle::new(tokio::spawn(handling));
        let renewing = async move {
            tokio::select! {
                joined = handler_task => match joined {
                    Ok(result) => result,
                    Err(join_error) => Err(BoxDynError::from(join_error)),
                },
                () = attempt.lease.renew_until_lost(&attempt.db) => {
                    Err(BoxDynError::from(LeaseLost))
                }
            }
        };
        renewing.instrument(span).boxed()
    }
}

/// The acknowledger, which stores each attempt's result in the outbox.
#[derive(Clone)]
struct RecordOutcome;

impl Acknowledge<()> for RecordOutcome {
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<(), Infallible>>;

    fn ack(&mut self, result: &Result<(), BoxDynError>, task: &ExecutionContext) -> Self::Future {
        let Some(attempt) = task.data().get::<Arc<Attempt>>().cloned() else {
            unreachable!("the backend adds the attempt to the data of every task");
        };
        let outcome = outcome_of(result, &attempt);
        let span = attempt.span.clone();
        let recording = async move {
            attempt.record(outcome).await;
            Ok(())
        };
        recording.instrument(span).boxed()
    }
}

/// apalis passes errors between layers as boxes, so this has to find out their types again.
fn outcome_of(result: &Result<(), BoxDynError>, attempt: &Attempt) -> Outcome {
    let Err(error) = result else { return Outcome::Succeeded };
    if let Some(failure) = error.downcast_ref::<Failure>() {
        Outcome::Failed(failure.clone())
    } else if error.is::<Elapsed>() {
        let timeout = text::std_duration(attempt.timeout);
        Outcome::Failed(Failure::transient(format!("the job timed out after {timeout}")))
    } else if error.is::<LeaseLost>() {
        Outcome::LeaseLost
    } else {
        Outcome::Failed(Failure::transient(error))
    }
}
