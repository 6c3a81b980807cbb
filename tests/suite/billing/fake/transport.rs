//! The HTTP layer of the fake Stripe: authentication, idempotency keys and injected faults.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Method, Uri};
use axum::response::Response;
use foundation::DateTime;
use tokio::sync::RwLock;

use super::books::{Params, Reply};
use super::{Fault, KEY, Request, State};
use crate::harness::*;

/// Stripe forgets an idempotency key after this time.
const KEY_LIFETIME: TimeDelta = TimeDelta::hours(24);

/// What is remembered about an idempotency key.
pub struct KeyRecord {
    /// The method, path and parameters of the first request, which a retry must repeat.
    fingerprint: String,
    created_at: DateTime,
    /// `None` while the first request is still in progress.
    reply: Option<Reply>,
}

/// An incoming request.
#[derive(Clone)]
struct Call {
    line: String,
    params: Params,
    headers: HeaderMap,
}

impl Call {
    fn header(&self, name: &str) -> Option<String> {
        self.headers.get(name).map(|value| value.to_str().unwrap().to_owned())
    }

    fn idempotency_key(&self) -> Option<String> {
        self.header("idempotency-key")
    }

    fn fingerprint(&self) -> String {
        format!("{} {:?}", self.line, self.params)
    }
}

#[derive(Clone)]
struct Server {
    state: Arc<Mutex<State>>,
    slow_gate: Arc<RwLock<()>>,
}

pub fn router(state: Arc<Mutex<State>>, slow_gate: Arc<RwLock<()>>) -> Router {
    let server = Server { state, slow_gate };
    Router::new().fallback(
        async move |method: Method, uri: Uri, headers: HeaderMap, body: String| {
            let form = format!("{}&{body}", uri.query().unwrap_or_default());
            let params = serde_urlencoded::from_str(&form).unwrap();
            server
                .respond(&Call { line: format!("{method} {}", uri.path()), params, headers }, body)
        },
    )
}

impl Server {
    fn respond(&self, call: &Call, body: String) -> Response {
        let mut state = self.state.lock().unwrap();
        let fault = (state.choose_fault)(&call.line);
        let now = state.books.clock.now();
        state.idempotency_keys.retain(|_, record| now - record.created_at < KEY_LIFETIME);

        let reply = reject_early(call, fault)
            .or_else(|| replay(&state, call))
            .unwrap_or_else(|| self.execute(&mut state, call, fault));

        let line = call.line.clone();
        let key = call.idempotency_key();
        state.requests.push(Request { line, key, body, status: reply.status });
        to_response(reply, fault)
    }

    /// Runs a request whose idempotency key is new, and stores the reply under that key.
    fn execute(&self, state: &mut State, call: &Call, fault: Fault) -> Reply {
        let server_error = Reply::error(500, "", "An unknown error occurred.");
        let reply = match fault {
            Fault::Slow => {
                remember(state, call, None);
                tokio::spawn(self.clone().execute_later(call.clone()));
                return Reply::ok(Value::Null);
            }
            Fault::ErrorBeforeDoing => server_error,
            Fault::ErrorAfterDoing => {
                state.books.handle(&call.line, &call.params);
                server_error
            }
            _ => state.books.handle(&call.line, &call.params),
        };
        remember(state, call, Some(reply.clone()));
        reply
    }

    async fn execute_later(self, call: Call) {
        let _unlocked = self.slow_gate.read().await;
        let mut state = self.state.lock().unwrap();
        let reply = state.books.handle(&call.line, &call.params);
        let key = call.idempotency_key().unwrap();
        state.idempotency_keys.get_mut(&key).unwrap().reply = Some(reply);
    }
}

/// The errors that come before the idempotency key is looked at, and so are not stored under it.
fn reject_early(call: &Call, fault: Fault) -> Option<Reply> {
    match fault {
        Fault::Unavailable => {
            return Some(Reply { status: 503, ..Reply::ok(json!("upstream unavailable")) });
        }
        Fault::Throttled => return Some(Reply::error(429, "rate_limit", "Too many requests.")),
        Fault::RetryAdvice { status, should_retry } => {
            let header = Some(("stripe-should-retry", should_retry));
            let error = Reply::error(status, "advised", "Do as the header says.");
            return Some(Reply { header, ..error });
        }
        _ => {}
    }
    if call.header("authorization") != Some(format!("Bearer {KEY}")) {
        return Some(Reply::error(401, "", "Invalid API Key provided."));
    }
    if call.header("stripe-version").is_none() {
        return Some(Reply::error(400, "", "The fake wants a pinned version."));
    }
    None
}

/// The reply to a request whose idempotency key has been used before.
fn replay(state: &State, call: &Call) -> Option<Reply> {
    let record = state.idempotency_keys.get(&call.idempotency_key()?)?;
    if record.fingerprint != call.fingerprint() {
        return Some(Reply::error(400, "idempotency_error", "Other parameters."));
    }
    Some(match &record.reply {
        Some(reply) => Reply { header: Some(("idempotent-replayed", true)), ..reply.clone() },
        None => Reply::error(409, "idempotency_key_in_use", "Still in progress."),
    })
}

fn remember(state: &mut State, call: &Call, reply: Option<Reply>) {
    if let Some(key) = call.idempotency_key() {
        let created_at = state.books.clock.now();
        let record = KeyRecord { fingerprint: call.fingerprint(), created_at, reply };
        state.idempotency_keys.insert(key, record);
    }
}

fn to_response(reply: Reply, fault: Fault) -> Response {
    // Connections are not reused, so that going offline takes effect at once.
    let mut response = Response::builder().status(reply.status).header("connection", "close");
    if let Some((name, value)) = reply.header {
        response = response.header(name, value.to_string());
    }
    let body = if matches!(fault, Fault::LostReply | Fault::Slow) {
        // An error in the body's stream makes the server break the connection.
        let broken: Result<Vec<u8>, _> = Err(std::io::Error::other("lost"));
        Body::from_stream(futures_util::stream::iter([broken]))
    } else {
        Body::from(reply.body.to_string())
    };
    response.body(body).unwrap()
}
