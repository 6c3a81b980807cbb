//! The helpers that tests use to run Tenantry and to act as its users.
//!
//! A [`Site`] is a temporary folder with a config file. A [`TestServer`] runs Tenantry on a site,
//! inside the test's process, and [`process::ServerProcess`] runs the real binary. Tests then act
//! through an [`ApiClient`], a [`Browser`] or a [`RelyingParty`] (an OIDC client). Every server
//! listens on loopback only.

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

/// The email of the system admin that bootstrap creates.
pub const ADMIN: &str = "root@example.com";
/// The password of every user in the tests, unless a test sets another.
pub const PASSWORD: &str = "correct horse battery staple";

/// The states that an onboarding passes through, in order.
pub const ONBOARDING_STATES: [&str; 5] = [
    "TENANT_CREATED",
    "TENANT_PROVISIONED",
    "BILLING_INITIALIZED",
    "USER_CREATED",
    "TENANT_ACTIVATED",
];

/// Polls until `probe` returns a value. The deadline exists only to turn a hang into a failure.
pub async fn eventually<T>(what: &str, probe: impl AsyncFnMut() -> Option<T>) -> T {
    eventually_within(Duration::from_secs(60), what, probe).await
}

/// Polls until `condition` is true.
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// Like [`eventually`], with a time limit that the caller chooses.
pub async fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl AsyncFnMut() -> Option<T>,
) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(started.elapsed() < limit, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Resolves every host name, such as `acme.localhost`, to 127.0.0.1.
struct LoopbackResolver;

impl reqwest::dns::Resolve for LoopbackResolver {
    fn resolve(&self, _: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let address = std::net::SocketAddr::from(([127, 0, 0, 1], 0));
        Box::pin(async move { Ok(Box::new([address].into_iter()) as reqwest::dns::Addrs) })
    }
}

/// An HTTP client that uses no proxy and follows no redirects.
pub fn http() -> reqwest::Client {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    builder
        .dns_resolver(LoopbackResolver)
        .redirect(reqwest::redirect::Policy::none())
        .build()
        .unwrap()
}

/// The string inside a JSON value. Panics if the value has another type.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

/// One string field of each item, from a JSON array or from a page with `items`.
pub fn field_values<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    let items = list.get("items").unwrap_or(list).as_array().unwrap();
    items.iter().map(|item| text(&item[field])).collect()
}

#[track_caller]
pub fn assert_contains(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "{part:?} is not in:\n{}", text.as_ref());
}

#[track_caller]
pub fn assert_empty<T: std::fmt::Debug>(items: &[T]) {
    assert!(items.is_empty(), "expected nothing, but found: {items:#?}");
}

/// Serves `router` on loopback until the test ends, and returns its URL.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

/// Adds the fields of `extra` to the JSON object `base`, replacing fields of the same name.
pub fn merge(mut base: Value, extra: Value) -> Value {
    base.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    base
}
