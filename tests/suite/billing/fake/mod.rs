//! A fake Stripe: a stateful server for the parts of Stripe's API that Tenantry uses.
//!
//! This file has the controls that tests use. [`transport`] handles authentication, idempotency
//! keys and injected faults, and [`books`] holds the objects and implements the endpoints.

pub mod books;
mod transport;

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};

use aws_lc_rs::hmac;
use foundation::Clock;
use tokio::net::TcpListener;
use tokio::sync::RwLock;
use tokio::task::JoinHandle;

pub use books::Books;

use crate::harness::*;

pub const KEY: &str = "sk_test_fake";
pub const WEBHOOK_SECRET: &str = "whsec_test";

/// What goes wrong with one request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// A proxy in front of the API responds with 503. The request does not reach the API.
    Unavailable,
    /// The response is 429, and the request has no effect.
    Throttled,
    /// The request takes effect, but a 500 is returned and stored under its idempotency key.
    ErrorAfterDoing,
    /// The request has no effect, and a 500 is returned and stored under its idempotency key.
    ErrorBeforeDoing,
    /// The request takes effect, but the connection breaks before the response arrives.
    LostReply,
    /// The request has no effect. The response has this status and `Stripe-Should-Retry` header.
    RetryAdvice {
        status: u16,
        should_retry: bool,
    },
    /// The connection breaks, and the request takes effect once [`Stripe::slow_gate`] is unlocked.
    Slow,
}

/// A request that the fake has received.
#[derive(Clone, Debug)]
pub struct Request {
    /// The method and path, such as `POST /v1/customers`.
    pub line: String,
    /// The idempotency key.
    pub key: Option<String>,
    pub body: String,
    /// The status of the response.
    pub status: u16,
}

pub struct State {
    pub books: Books,
    /// Every request so far, oldest first.
    pub requests: Vec<Request>,
    idempotency_keys: HashMap<String, transport::KeyRecord>,
    /// Chooses the fault for a request, given its [`Request::line`].
    choose_fault: Box<dyn FnMut(&str) -> Fault + Send>,
}

pub struct Stripe {
    pub port: u16,
    /// A request with [`Fault::Slow`] stays in progress while a test holds this for writing.
    pub slow_gate: Arc<RwLock<()>>,
    state: Arc<Mutex<State>>,
    server: Mutex<Option<JoinHandle<()>>>,
}

impl Stripe {
    /// The fake refuses connections until [`Self::go_online`] is called.
    pub fn new(clock: Clock) -> Self {
        let state = State {
            books: Books::new(clock),
            requests: Vec::new(),
            idempotency_keys: HashMap::new(),
            choose_fault: Box::new(|_| Fault::None),
        };
        Self {
            port: site::free_port(),
            slow_gate: Arc::default(),
            state: Arc::new(Mutex::new(state)),
            server: Mutex::default(),
        }
    }

    pub async fn go_online(&self) {
        let listener = TcpListener::bind(("127.0.0.1", self.port)).await.unwrap();
        let router = transport::router(self.state.clone(), self.slow_gate.clone());
        let server = tokio::spawn(async { axum::serve(listener, router).await.unwrap() });
        *self.server.lock().unwrap() = Some(server);
    }

    pub async fn go_offline(&self) {
        let server = self.server.lock().unwrap().take().unwrap();
        server.abort();
        server.await.ok();
    }

    /// Locks the state, after bringing it up to the clock's time. Requests wait for this lock.
    pub fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap();
        state.books.apply_elapsed_time();
        state
    }

    /// From now on, `choose_fault` is called with each request's method and path.
    pub fn fail(&self, choose_fault: impl FnMut(&str) -> Fault + Send + 'static) {
        self.state().choose_fault = Box::new(choose_fault);
    }

    /// The next requests with this method and path get these faults, one each.
    pub fn fail_next(&self, line: &'static str, faults: &[Fault]) {
        let mut faults = VecDeque::from(faults.to_vec());
        self.fail(move |requested| {
            if requested == line { faults.pop_front().unwrap_or(Fault::None) } else { Fault::None }
        });
    }

    pub fn stop_failing(&self) {
        self.fail(|_| Fault::None);
    }

    /// The requests whose method and path start with `prefix`. An empty prefix matches all.
    pub fn requests(&self, prefix: &str) -> Vec<Request> {
        let state = self.state();
        state.requests.iter().filter(|request| request.line.starts_with(prefix)).cloned().collect()
    }

    pub fn customers_of(&self, tenant: &Tenant) -> Vec<Value> {
        let customers = &self.state().books.customers;
        customers.iter().filter(|customer| belongs_to(customer, tenant)).cloned().collect()
    }

    /// The price and status of each subscription, such as `price_pro active`, oldest first.
    pub fn subscriptions_of(&self, tenant: &Tenant) -> Vec<String> {
        let mut summaries = Vec::new();
        for subscription in &self.state().books.subscriptions {
            if belongs_to(subscription, tenant) {
                let price = text(&subscription["items"]["data"][0]["price"]["id"]);
                summaries.push(format!("{price} {}", text(&subscription["status"])));
            }
        }
        summaries
    }

    pub fn latest_subscription(&self, tenant: &Tenant) -> Value {
        self.edit_subscription(tenant, |_| {})
    }

    /// Changes the tenant's latest subscription, as Stripe or the customer would, and returns it.
    /// No webhook event is sent.
    pub fn edit_subscription(&self, tenant: &Tenant, change: impl FnOnce(&mut Value)) -> Value {
        let mut state = self.state();
        let mut subscriptions = state.books.subscriptions.iter_mut();
        let latest = subscriptions.rfind(|subscription| belongs_to(subscription, tenant)).unwrap();
        change(latest);
        latest.clone()
    }

    /// Pays the invoice of the tenant's latest subscription, and returns that subscription.
    pub fn pay(&self, tenant: &Tenant) -> Value {
        self.edit_subscription(tenant, |subscription| {
            subscription["status"] = json!("active");
            subscription["latest_invoice"]["status"] = json!("paid");
        })
    }
}

fn belongs_to(object: &Value, tenant: &Tenant) -> bool {
    object["metadata"]["tenant_id"] == tenant.id
}

/// The `Stripe-Signature` header of a webhook event. Like Stripe's in test mode, it also has a `v0`
/// signature, which receivers must ignore.
pub fn signature(secret: &str, timestamp: i64, body: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let tag = hmac::sign(&key, format!("{timestamp}.{body}").as_bytes());
    format!("t={timestamp},v1={},v0=00", hex::encode(tag))
}
