//! Billing against implementations of Stripe that others wrote: localstripe, and a real sandbox.

use super::*;
use crate::harness::process::ServerProcess;

#[tokio::test]
#[ignore = "needs localstripe; run tests/full"]
async fn localstripe_accepts_customers_and_tenantry_accepts_its_events() {
    let site = Site::new().await.with_config(TIERS);
    let port = site::free_port();
    let webhook_url = format!("{}/billing/webhook", site.url());
    let _peer = ServerProcess::peer("stripe", port, &site.path("stripe"), &[&webhook_url]).await;
    let server = TestServer::start_on(with_stripe(site, port)).await;
    let acme = server.onboard("Müller & Söhne", "free").await;

    let account = wait_for_sync(&server, &acme).await;
    let url = format!("http://127.0.0.1:{port}/v1/customers/{}", text(&account["customer_id"]));
    let customer = async || ApiResponse::fetch(http().get(&url).bearer_auth(KEY)).await.expect(200);
    assert_eq!(customer().await["name"], "Müller & Söhne");
    assert_eq!(customer().await["metadata"], json!({"tenant_id": acme.id}));

    server.patch(&acme.route(""), json!({"name": "Müller AG"})).await.expect(200);

    wait_until("two verified events", async || server.count_rows("billing_inbox").await == 2).await;
    server.wait_for_jobs().await;
    assert_eq!(customer().await["name"], "Müller AG");
    assert_eq!(wait_for_sync(&server, &acme).await["error"], Value::Null);
}

/// `tests/full` skips this test, because it needs a Stripe account.
#[tokio::test]
#[ignore = "needs STRIPE_SANDBOX_KEY and STRIPE_SANDBOX_PRICE; see docs/guides/billing.md"]
async fn a_real_sandbox_subscribes_a_tenant_and_cancels_on_offboarding() {
    let key = std::env::var("STRIPE_SANDBOX_KEY").expect("STRIPE_SANDBOX_KEY");
    let price = std::env::var("STRIPE_SANDBOX_PRICE").expect("STRIPE_SANDBOX_PRICE");
    assert!(key.contains("_test_"), "STRIPE_SANDBOX_KEY must be a test key");
    let site = Site::new()
        .await
        .with_config(TIERS)
        .set("billing.provider", "stripe")
        .set("billing.api_key", &key);
    let server = TestServer::start_on(site.set("tiers.team.price", &price)).await;
    let acme = server.onboard("Tenantry test", "team").await;
    assert_eq!(wait_for_sync(&server, &acme).await["subscription_status"], "incomplete");
    let link = server.post_empty(&acme.route("/billing/link")).await.expect(200);
    assert_contains(text(&link["url"]), "stripe.com");

    server.offboard(&acme, "completed").await;
    let account = wait_for_sync(&server, &acme).await;
    assert!(["canceled", "incomplete_expired"].contains(&text(&account["subscription_status"])));
}
