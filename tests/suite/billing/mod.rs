//! Tests of billing. Most of them run against the fake Stripe in [`fake`].

mod adoption;
mod entitlements;
pub mod fake;
mod lifecycle;
mod outages;
mod payment;
mod peers;
mod usage;

use foundation::db::Read;

use self::fake::{Fault, KEY, Stripe, WEBHOOK_SECRET};
use crate::harness::*;

const TIERS: &str = include_str!("tiers.toml");

/// Configures the site to bill through the Stripe API that listens on this loopback port.
pub fn with_stripe(site: Site, port: u16) -> Site {
    site.set("billing.provider", "stripe")
        .set("billing.api_base", &format!("http://127.0.0.1:{port}"))
        .set("billing.api_key", KEY)
        .set("billing.webhook_secret", WEBHOOK_SECRET)
        .set("billing.requests_per_second", "500")
        .set("billing.usage_interval", "0s")
}

/// Starts a server and a fake Stripe, which share the test's clock.
async fn start_with_stripe() -> (TestServer, Stripe) {
    let hooks = server::hooks();
    let stripe = Stripe::new(hooks.clock.clone());
    stripe.go_online().await;
    let site = with_stripe(Site::new().await.with_config(TIERS), stripe.port);
    (TestServer::with_hooks(site, hooks).await, stripe)
}

/// Waits until Stripe matches the tenant's billing account, and returns that account.
async fn wait_for_sync(server: &TestServer, tenant: &Tenant) -> Value {
    server.wait_for_status(&tenant.route("/billing"), "synced").await
}

/// Posts a signed webhook event about `object`, as Stripe would.
async fn post_event(server: &TestServer, id: &str, object: &Value) -> ApiResponse {
    let event =
        json!({"id": id, "type": "customer.subscription.updated", "data": {"object": object}});
    let body = format!("{event:#}");
    let signature = fake::signature(WEBHOOK_SECRET, server.hooks.clock.now().timestamp(), &body);
    let request = http().post(format!("{}/billing/webhook", server.url));
    ApiResponse::fetch(request.header("stripe-signature", signature).body(body)).await
}

/// Posts a new event about `object`, and waits until Tenantry has handled it.
async fn deliver_event(server: &TestServer, object: Value) {
    post_event(server, &uuid::Uuid::new_v4().to_string(), &object).await.expect(200);
    server.wait_for_jobs().await;
}

/// Advances the clock, and waits for the periodic check of each billing account that is then due.
async fn let_time_pass(server: &TestServer, time: TimeDelta) {
    server.wait_for_jobs().await;
    server.advance_clock(time);

    let now = server.hooks.clock.now();
    let due_accounts = "SELECT 1 FROM billing_accounts WHERE next_check_at <= $1";
    wait_until("the periodic check", async || {
        server.db().all::<()>(due_accounts, &[&now]).await.unwrap().is_empty()
    })
    .await;
    server.wait_for_jobs().await;
}
