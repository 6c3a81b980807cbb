//! Which code runs which kind of job.

use std::collections::HashMap;
use std::future::{Future, ready};

use futures_util::future::BoxFuture;
use serde_json::Value;

use super::{Failure, Job, Lease};

type Outcome = BoxFuture<'static, Result<(), Failure>>;
type Handler = Box<dyn Fn(Value, Lease) -> Outcome + Send + Sync>;

#[derive(Default)]
pub struct Handlers(HashMap<&'static str, Handler>);

impl Handlers {
    /// Runs `handler` for each job of type `J`, with a clone of `service`.
    pub fn on<S, J, F>(&mut self, service: &S, handler: fn(S, J, Lease) -> F)
    where
        S: Clone + Send + Sync + 'static,
        J: Job,
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let service = service.clone();
        let decode_and_run = move |payload: Value, lease: Lease| -> Outcome {
            match serde_json::from_value(payload) {
                Ok(job) => Box::pin(handler(service.clone(), job, lease)),
                Err(error) => unknown(format!("cannot read the job: {error}")),
            }
        };
        self.0.insert(J::KIND, Box::new(decode_and_run));
    }

    pub(super) fn run(&self, kind: &str, payload: Value, lease: Lease) -> Outcome {
        match self.0.get(kind) {
            Some(handler) => handler(payload, lease),
            None => unknown(format!("this node has no handler for {kind}")),
        }
    }
}

/// During an upgrade a newer node may understand what this one does not.
fn unknown(cause: String) -> Outcome {
    Box::pin(ready(Err(Failure::transient(cause))))
}
