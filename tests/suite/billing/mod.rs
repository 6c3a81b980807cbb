//! Billing with Stripe, against an imitation of it.

mod adoption;
mod entitlements;
pub mod fake;
mod lifecycle;
mod outages;
mod payment;
mod peers;
mod usage;

use self::fake::{Fault, KEY, Stripe, WEBHOOK_SECRET};
use crate::harness::*;

const TIERS: &str = "
    [tiers.free]
    [tiers.pro]\nprice = 'price_pro'\ntrial = '14d'
    [tiers.team]\nprice = 'price_team'
    [tiers.max]\nprice = 'price_max'
    [tiers.metered]\nprice = 'price_calls'
[tiers.broken]\nprice = 'price_nonesuch'";

pub fn with_stripe(site: Site, port: u16) -> Site {
    (site
        .set("billing.provider", "stripe")
        .set("billing.api_base", &format!("http://127.0.0.1:{port}")))
    .set("billing.api_key", KEY)
    .set("billing.webhook_secret", WEBHOOK_SECRET)
    .set("billing.requests_per_second", "500")
    .set("billing.usage_interval", "0s")
}

async fn start() -> (TestServer, Stripe) {
    let hooks = server::hooks();
    let stripe = Stripe::new(hooks.clock.clone());
    stripe.come_back().await;
    (
        TestServer::with_hooks(
            with_stripe(Site::new().await.with_config(TIERS), stripe.port),
            hooks,
        )
        .await,
        stripe,
    )
}

async fn synced(server: &TestServer, tenant: &Tenant) -> Value {
    server.wait_for_status(&tenant.route("/billing"), "synced").await
}

/// Sends a signed event about `object`.
async fn announce(server: &TestServer, id: &str, object: &Value) -> ApiResponse {
    let event =
        json!({"id": id, "type": "customer.subscription.updated", "data": {"object": object}});
    let body = format!("{event:#}");
    let signature = fake::signature(WEBHOOK_SECRET, server.hooks.clock.now().timestamp(), &body);
    let request = http().post(format!("{}/billing/webhook", server.url));
    ApiResponse::fetch(request.header("stripe-signature", signature).body(body)).await
}

/// Tells of a change, and waits until it has been acted on.
async fn notify(server: &TestServer, object: Value) {
    announce(server, &uuid::Uuid::new_v4().to_string(), &object).await.expect(200);
    server.wait_for_jobs().await;
}

/// Moves the clock, and waits until each account that has become due has been looked at.
async fn pass(server: &TestServer, time: TimeDelta) {
    server.wait_for_jobs().await;
    server.advance_clock(time);
    let (sql, now) =
        ("SELECT 1 FROM billing_accounts WHERE next_check_at <= $1", server.hooks.clock.now());
    let due = async || foundation::db::Read::all::<()>(server.db(), sql, &[&now]).await.unwrap();
    eventually("the periodic check", async || due().await.is_empty().then_some(())).await;
    server.wait_for_jobs().await;
}
