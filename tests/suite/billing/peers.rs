//! Stripe as others have written it: localstripe and, for those who have a key, a real sandbox.

use super::*;
use crate::harness::process::ServerProcess;

#[tokio::test]
#[ignore = "needs localstripe; run tests/full"]
async fn localstripe_takes_our_customers_and_we_take_its_events() {
    let (site, port) = (Site::new().await.with_config(TIERS), site::free_port());
    let _peer = ServerProcess::peer(
        "stripe",
        port,
        &site.path("stripe"),
        &[&format!("{}/billing/webhook", site.url())],
    )
    .await;
    let server = TestServer::start_on(with_stripe(site, port)).await;
    let acme = server.onboard("Müller & Söhne", "free").await;
    let url = format!(
        "http://127.0.0.1:{port}/v1/customers/{}",
        text(&synced(&server, &acme).await["customer_id"])
    );
    let customer = async || ApiResponse::fetch(http().get(&url).bearer_auth(KEY)).await.expect(200);
    assert_eq!(
        (customer().await["name"].take(), customer().await["metadata"].take()),
        (json!("Müller & Söhne"), json!({"tenant_id": acme.id}))
    );

    server.patch(&acme.route(""), json!({"name": "Müller AG"})).await.expect(200);
    let events = "billing_inbox";
    eventually("two verified events", async || {
        (server.count_rows(events).await == 2).then_some(())
    })
    .await;
    server.wait_for_jobs().await;
    assert_eq!(
        (customer().await["name"].take(), synced(&server, &acme).await["error"].take()),
        (json!("Müller AG"), Value::Null)
    );
}

/// `tests/full` leaves this one out.
#[tokio::test]
#[ignore = "needs STRIPE_SANDBOX_KEY and STRIPE_SANDBOX_PRICE; see docs/billing.md"]
async fn a_real_sandbox_bills_a_tenant_and_lets_it_go() {
    let [key, price] =
        ["STRIPE_SANDBOX_KEY", "STRIPE_SANDBOX_PRICE"].map(|name| std::env::var(name).expect(name));
    assert!(key.contains("_test_"), "this is no sandbox key");
    let site = Site::new()
        .await
        .with_config(TIERS)
        .set("billing.provider", "stripe")
        .set("billing.api_key", &key);
    let server = TestServer::start_on(site.set("tiers.team.price", &price)).await;
    let acme = server.onboard("Tenantry test", "team").await;
    assert_eq!(synced(&server, &acme).await["subscription_status"], "incomplete");
    assert_contains(
        text(&server.post_empty(&acme.route("/billing/link")).await.expect(200)["url"]),
        "stripe.com",
    );
    server.offboard(&acme, "completed").await;
    assert!(
        ["canceled", "incomplete_expired"]
            .contains(&text(&synced(&server, &acme).await["subscription_status"]))
    );
}
