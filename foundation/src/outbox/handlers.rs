//! The registry of job handlers, by job kind.

use std::collections::HashMap;
use std::future::ready;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::Value;

use super::{Failure, Job, Lane, Lease};

type HandlerFuture = BoxFuture<'static, Result<(), Failure>>;

#[derive(Default)]
pub struct Handlers(HashMap<&'static str, Handler>);

/// The registered handler of one kind of job.
pub struct Handler {
    decode_and_run: Box<dyn Fn(Value, Lease) -> HandlerFuture + Send + Sync>,
    /// Replaces the lane's timeout.
    timeout: Option<Duration>,
}

impl Handler {
    /// Lets each attempt run for this long, instead of for [`Lane::timeout`].
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = Some(timeout);
    }
}

impl Handlers {
    /// Registers `handler` for jobs of type `J`. Each call gets a clone of `service`.
    ///
    /// The handler's future is dropped, at whichever `await` it has reached, if the attempt times
    /// out or the worker loses its lease.
    pub fn on<S, J, F>(&mut self, service: &S, handler: fn(S, J, Lease) -> F) -> &mut Handler
    where
        S: Clone + Send + Sync + 'static,
        J: Job,
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let service = service.clone();
        let decode_and_run = move |payload: Value, lease: Lease| -> HandlerFuture {
            match serde_json::from_value(payload) {
                Ok(job) => Box::pin(handler(service.clone(), job, lease)),
                Err(error) => retry_unknown_job(format!("cannot read the job: {error}")),
            }
        };
        let handler = Handler { decode_and_run: Box::new(decode_and_run), timeout: None };
        self.0.entry(J::KIND).insert_entry(handler).into_mut()
    }

    /// How long an attempt at a job of this kind may run in this lane.
    pub fn timeout(&self, kind: &str, lane: Lane) -> Duration {
        let own_timeout = self.0.get(kind).and_then(|handler| handler.timeout);
        own_timeout.unwrap_or(lane.timeout())
    }

    pub(super) fn run(&self, kind: &str, payload: Value, lease: Lease) -> HandlerFuture {
        match self.0.get(kind) {
            Some(handler) => (handler.decode_and_run)(payload, lease),
            None => retry_unknown_job(format!("this node has no handler for {kind}")),
        }
    }
}

/// A job that this node does not understand is retried, because during a rolling upgrade a newer
/// node may understand it.
fn retry_unknown_job(cause: String) -> HandlerFuture {
    Box::pin(ready(Err(Failure::transient(cause))))
}
