//! What the tests drive Tenantry with.

pub mod api;
pub mod browser;
pub mod chromium;
pub mod faults;
pub mod inbox;
pub mod inventory;
pub mod process;
pub mod receiver;
pub mod relying_party;
pub mod scripts;
pub mod server;
pub mod site;
pub mod sqlite;

use std::time::{Duration, Instant};

pub use api::{ApiClient, ApiResponse};
pub use browser::Browser;
pub use chrono::TimeDelta;
pub use relying_party::RelyingParty;
pub use serde_json::{Value, json};
pub use server::{Tenant, TestServer};
pub use site::Site;

pub const ADMIN: &str = "root@example.com";
pub const PASSWORD: &str = "correct horse battery staple";

/// The states that an onboarding passes through, in order.
pub const ONBOARDING_STATES: [&str; 5] = [
    "TENANT_CREATED",
    "TENANT_PROVISIONED",
    "BILLING_INITIALIZED",
    "USER_CREATED",
    "TENANT_ACTIVATED",
];

/// Waits until `look` finds something. The deadline only turns a hang into a failure.
pub async fn eventually<T>(what: &str, look: impl AsyncFnMut() -> Option<T>) -> T {
    eventually_within(Duration::from_secs(60), what, look).await
}

pub async fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut look: impl AsyncFnMut() -> Option<T>,
) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(started.elapsed() < limit, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Every name, such as `acme.localhost`, is this machine.
struct Loopback;

impl reqwest::dns::Resolve for Loopback {
    fn resolve(&self, _: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let address = std::net::SocketAddr::from(([127, 0, 0, 1], 0));
        Box::pin(async move { Ok(Box::new([address].into_iter()) as reqwest::dns::Addrs) })
    }
}

pub fn http() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    builder.dns_resolver(Loopback).redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

/// One field of each item of a list.
pub fn field_values<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    let items = list.get("items").unwrap_or(list).as_array().unwrap();
    items.iter().map(|item| text(&item[field])).collect()
}

#[track_caller]
pub fn assert_contains(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "{part:?} is not in:\n{}", text.as_ref());
}

/// Serves `router` on loopback until the test ends, and gives its URL.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

/// An object with the fields of `more` on top.
pub fn merge(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}
