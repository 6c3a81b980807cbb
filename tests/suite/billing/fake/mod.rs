//! A stateful imitation of the parts of Stripe's API that we use, with switches for its faults.
//!
//! This file is the transport: keys, idempotency, faults and signed events.

pub mod books;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Method, Uri};
use axum::response::Response;
use foundation::{Clock, DateTime};
use tokio::net::TcpListener;
use tokio::sync::RwLock;
use tokio::task::JoinHandle;

pub use books::Books;

use crate::harness::*;

pub const KEY: &str = "sk_test_fake";
pub const WEBHOOK_SECRET: &str = "whsec_test";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// 503 from in front of the API.
    Unavailable,
    Throttled,
    /// The work is done, and a 500 is stored under the key.
    ErrorAfterDoing,
    /// Nothing is done, and a 500 is stored under the key.
    ErrorBeforeDoing,
    /// The work is done, and the connection breaks.
    LostReply,
    /// The answer has this status and this `Stripe-Should-Retry`.
    Advice(u16, bool),
    /// The connection breaks, and the work is done once the test releases [`Stripe::slow`].
    Slow,
}

#[derive(Clone, Debug)]
pub struct Request {
    /// Such as `POST /v1/customers`.
    pub line: String,
    pub key: Option<String>,
    pub body: String,
    pub status: u16,
}

struct Stored {
    request: String,
    at: DateTime,
    /// Absent while the first attempt runs.
    answer: Option<(u16, Value)>,
}

pub struct State {
    pub books: Books,
    pub requests: Vec<Request>,
    keys: HashMap<String, Stored>,
    faults: Box<dyn FnMut(&str) -> Fault + Send>,
}

pub struct Stripe {
    pub port: u16,
    pub slow: Arc<RwLock<()>>,
    state: Arc<Mutex<State>>,
    server: Mutex<Option<JoinHandle<()>>>,
}

impl Stripe {
    /// It begins offline.
    pub fn new(clock: Clock) -> Self {
        let (books, faults) = (Books::new(clock), Box::new(|_: &str| Fault::None));
        let state = Arc::new(Mutex::new(State {
            books,
            requests: Vec::new(),
            keys: HashMap::new(),
            faults,
        }));
        Self { port: site::free_port(), slow: Arc::default(), state, server: Mutex::default() }
    }

    pub async fn come_back(&self) {
        let listener = TcpListener::bind(("127.0.0.1", self.port)).await.unwrap();
        let (state, slow) = (self.state.clone(), self.slow.clone());
        let answer = async move |method: Method, uri: Uri, headers: HeaderMap, body: String| {
            serve(&state, &slow, format!("{method} {}", uri.path()), &uri, &headers, body)
        };
        let serving =
            async { axum::serve(listener, Router::new().fallback(answer)).await.unwrap() };
        *self.server.lock().unwrap() = Some(tokio::spawn(serving));
    }

    pub async fn go_offline(&self) {
        let server = self.server.lock().unwrap().take().unwrap();
        server.abort();
        server.await.ok();
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap();
        state.books.catch_up();
        state
    }

    pub fn fail(&self, faults: impl FnMut(&str) -> Fault + Send + 'static) {
        self.state().faults = Box::new(faults);
    }

    /// The next requests like `line` meet these faults, one each.
    pub fn fail_next(&self, line: &'static str, faults: &[Fault]) {
        let mut faults = std::collections::VecDeque::from(faults.to_vec());
        self.fail(move |given| {
            if given == line { faults.pop_front().unwrap_or(Fault::None) } else { Fault::None }
        });
    }

    pub fn requests(&self, line: &str) -> Vec<Request> {
        self.state()
            .requests
            .iter()
            .filter(|request| request.line.starts_with(line))
            .cloned()
            .collect()
    }

    pub fn customers_of(&self, tenant: &Tenant) -> Vec<Value> {
        let all = self.state().books.customers.clone();
        all.into_iter().filter(|customer| customer["metadata"]["tenant_id"] == tenant.id).collect()
    }

    /// The price and status of each, oldest first.
    pub fn subscriptions_of(&self, tenant: &Tenant) -> Vec<String> {
        let all = self.state().books.subscriptions.clone();
        let own =
            all.iter().filter(|subscription| subscription["metadata"]["tenant_id"] == tenant.id);
        own.map(|s| {
            format!("{} {}", text(&s["items"]["data"][0]["price"]["id"]), text(&s["status"]))
        })
        .collect()
    }

    /// Changes the tenant's latest subscription, as Stripe or the customer would.
    pub fn edit(&self, tenant: &Tenant, change: impl FnOnce(&mut Value)) -> Value {
        let mut state = self.state();
        let all = state.books.subscriptions.iter_mut();
        let subscription = all.rev().find(|s| s["metadata"]["tenant_id"] == tenant.id).unwrap();
        change(subscription);
        subscription.clone()
    }

    pub fn pay(&self, tenant: &Tenant) -> Value {
        self.edit(tenant, |subscription| {
            (subscription["status"], subscription["latest_invoice"]["status"]) =
                (json!("active"), json!("paid"));
        })
    }
}

pub fn signature(secret: &str, time: i64, body: &str) -> String {
    use aws_lc_rs::hmac;
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        format!("{time}.{body}").as_bytes(),
    );
    format!("t={time},v1={},v0=00", hex::encode(tag))
}

pub fn error(status: u16, code: &str, message: &str) -> (u16, Value) {
    (status, json!({"error": {"type": "invalid_request_error", "code": code, "message": message}}))
}

fn serve(
    shared: &Arc<Mutex<State>>,
    slow: &Arc<RwLock<()>>,
    line: String,
    uri: &Uri,
    headers: &HeaderMap,
    body: String,
) -> Response {
    let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap().to_owned());
    let form = format!("{}&{body}", uri.query().unwrap_or_default());
    let fields: BTreeMap<String, String> = serde_urlencoded::from_str(&form).unwrap();
    let (key, request) = (header("idempotency-key"), format!("{line} {fields:?}"));
    let mut state = shared.lock().unwrap();
    let (fault, now) = ((state.faults)(&line), state.books.clock.now());
    state.keys.retain(|_, stored| now - stored.at < TimeDelta::hours(24));
    let stored = key.as_ref().and_then(|key| state.keys.get(key));
    let mut response = Response::builder().header("connection", "close");
    let (status, answer) = match (fault, stored) {
        (Fault::Unavailable, _) => (503, json!("upstream unavailable")),
        (Fault::Throttled, _) => error(429, "rate_limit", "Too many requests."),
        (Fault::Advice(status, advice), _) => {
            response = response.header("stripe-should-retry", advice.to_string());
            error(status, "advised", "Do as the header says.")
        }
        _ if header("authorization") != Some(format!("Bearer {KEY}")) => {
            error(401, "", "Invalid API Key provided.")
        }
        _ if header("stripe-version").is_none() => {
            error(400, "", "The fake wants a pinned version.")
        }
        (_, Some(stored)) if stored.request != request => {
            error(400, "idempotency_error", "Other parameters.")
        }
        (_, Some(Stored { answer: None, .. })) => {
            error(409, "idempotency_key_in_use", "Still in progress.")
        }
        (_, Some(Stored { answer: Some(answer), .. })) => {
            response = response.header("idempotent-replayed", "true");
            answer.clone()
        }
        (Fault::Slow, None) => {
            let key = key.clone().unwrap();
            state.keys.insert(key.clone(), Stored { request, at: now, answer: None });
            let (shared, slow, line) = (shared.clone(), slow.clone(), line.clone());
            tokio::spawn(async move {
                let _released = slow.read().await;
                let state = &mut *shared.lock().unwrap();
                state.keys.get_mut(&key).unwrap().answer = Some(state.books.handle(&line, &fields));
            });
            (200, Value::Null)
        }
        (_, None) => {
            let done =
                (fault != Fault::ErrorBeforeDoing).then(|| state.books.handle(&line, &fields));
            let done = done.filter(|_| fault != Fault::ErrorAfterDoing);
            let answer = done.unwrap_or_else(|| error(500, "", "An unknown error occurred."));
            if let Some(key) = key.clone() {
                state.keys.insert(key, Stored { request, at: now, answer: Some(answer.clone()) });
            }
            answer
        }
    };
    state.requests.push(Request { line, key, body, status });
    let body = match fault {
        Fault::LostReply | Fault::Slow => {
            Body::from_stream(futures_util::stream::iter([Err::<Vec<u8>, _>(
                std::io::Error::other("lost"),
            )]))
        }
        _ => Body::from(answer.to_string()),
    };
    response.status(status).body(body).unwrap()
}
