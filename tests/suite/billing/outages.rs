//! A tenant gets exactly one customer and one subscription, however requests to Stripe fail.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::*;
use crate::harness::api::new_tenant;

const NEW_CUSTOMER: &str = "POST /v1/customers";
const NEW_SUBSCRIPTION: &str = "POST /v1/subscriptions";

/// Waits until Stripe has received `count` requests that start with `line`.
async fn wait_for_requests(stripe: &Stripe, line: &str, count: usize) {
    wait_until(line, async || stripe.requests(line).len() >= count).await;
}

#[track_caller]
fn assert_billed_once(stripe: &Stripe, tenant: &Tenant) {
    assert_eq!(stripe.customers_of(tenant).len(), 1);
    assert_eq!(stripe.subscriptions_of(tenant).len(), 1);
}

#[tokio::test]
async fn two_hundred_tenants_onboard_in_an_outage_and_are_billed_once_despite_kills() {
    let stripe = Stripe::new(Default::default());
    let mut site = with_stripe(Site::new().await.with_config(TIERS), stripe.port);
    let api = site.bootstrap().await;
    let mut server = site.serve(&[]).await;

    // Onboarding does not wait for Stripe, which is offline.
    let names: Vec<_> = (0..200).map(|number| format!("Tenant {number}")).collect();
    let mut tenants = Vec::new();
    for (batch, tier) in names.chunks(20).zip(["pro", "team"].into_iter().cycle()) {
        tenants.extend(join_all(batch.iter().map(|name| api.onboard(name, tier))).await);
    }
    assert_eq!(api.get_ok(&tenants[199].route("")).await["billing"]["status"], "pending");

    // Stripe comes back but loses every third reply, and the node is killed twice.
    let mut count = 0;
    stripe.fail(move |_| {
        count += 1;
        if count % 3 == 0 { Fault::LostReply } else { Fault::None }
    });
    stripe.go_online().await;
    eventually_within(Duration::from_secs(30), "the backlog to begin", async || {
        stripe.requests("POST").pop()
    })
    .await;
    for customers in [50, 130] {
        wait_until("progress", async || stripe.state().books.customers.len() >= customers).await;
        server.stop(Signal::KILL).await;
        server = site.serve(&[]).await;
    }

    for tenant in &tenants {
        api.wait_for_status(&tenant.route("/billing"), "synced").await;
        assert_billed_once(&stripe, tenant);
    }
    let books = &stripe.state().books;
    assert_eq!(books.customers.len(), 200);
    assert_eq!(books.subscriptions.len(), 200);
}

#[tokio::test]
async fn after_a_lost_reply_and_three_days_of_outage_the_object_is_looked_up() {
    for lost in [NEW_CUSTOMER, NEW_SUBSCRIPTION] {
        let (server, stripe) = start_with_stripe().await;
        let mut is_down = false;
        // Stripe creates the object, the reply is lost, and then Stripe stays down.
        stripe.fail(move |line| {
            if is_down {
                Fault::Unavailable
            } else if line == lost {
                is_down = true;
                Fault::LostReply
            } else {
                Fault::None
            }
        });

        let acme = server.onboard("Acme", "pro").await;
        wait_for_requests(&stripe, lost, 2).await;

        // Newer customers have the same email, so the right one is on a later page of the list.
        for number in 0..3 {
            let customer = json!({"id": format!("cus_x{number}"), "email": acme.admin});
            stripe.state().books.customers.push(customer);
        }

        // Stripe forgets idempotency keys after a day, so a plain retry would create a duplicate.
        server.advance_clock(TimeDelta::days(3));
        stripe.stop_failing();
        assert_eq!(wait_for_sync(&server, &acme).await["customer_id"], "cus_0");
        assert_billed_once(&stripe, &acme);
    }
}

#[tokio::test]
async fn retries_keep_their_body_and_idempotency_key_even_if_the_tenant_is_renamed() {
    let (server, stripe) = start_with_stripe().await;

    // The first attempt hangs at Stripe. The second is throttled, and the third conflicts with the
    // first.
    let still_running = stripe.slow_gate.write().await;
    stripe.fail_next(NEW_CUSTOMER, &[Fault::Slow, Fault::Throttled]);
    let acme = server.onboard("Acme", "pro").await;
    wait_for_requests(&stripe, NEW_CUSTOMER, 1).await;
    server.patch(&acme.route(""), json!({"name": "Acme Ltd"})).await.expect(200);
    wait_for_requests(&stripe, NEW_CUSTOMER, 3).await;
    assert_eq!(server.get_ok(&acme.route("/billing")).await["status"], "pending");
    drop(still_running);
    server.wait_for_jobs().await;

    let mut attempts = stripe.requests(NEW_CUSTOMER);
    attempts.retain(|request| request.line == NEW_CUSTOMER);
    assert_eq!(attempts[1].status, 429);
    assert_eq!(attempts[2].status, 409);
    for attempt in &attempts[1..] {
        assert_eq!(attempt.key, attempts[0].key);
        assert_eq!(attempt.body, attempts[0].body);
    }
    assert_eq!(field_values(&json!(stripe.customers_of(&acme)), "name"), ["Acme Ltd"]);
}

#[tokio::test]
async fn after_a_500_the_object_is_looked_up_before_a_new_idempotency_key_is_used() {
    let (server, stripe) = start_with_stripe().await;
    for line in [NEW_CUSTOMER, NEW_SUBSCRIPTION] {
        for fault in [Fault::ErrorAfterDoing, Fault::ErrorBeforeDoing] {
            stripe.state().requests.clear();
            stripe.fail_next(line, &[fault]);
            let tenant = server.onboard(&format!("{line} {fault:?}"), "pro").await;
            wait_for_requests(&stripe, &line.replace("POST", "GET"), 1).await;
            assert_eq!(stripe.requests(line).len(), 1);
            if fault == Fault::ErrorBeforeDoing {
                // Tenantry waits a while before it concludes that nothing was created.
                server.advance_clock(TimeDelta::seconds(11));
            }
            wait_for_sync(&server, &tenant).await;
            assert_billed_once(&stripe, &tenant);

            // Stripe's search API is eventually consistent, so it could miss the new object.
            let requests = stripe.requests("");
            assert!(!requests.is_empty());
            assert!(requests.iter().all(|request| !request.line.contains("search")));
        }
    }
}

#[tokio::test]
async fn the_stripe_should_retry_header_decides_whether_a_request_is_retried() {
    let (server, stripe) = start_with_stripe().await;
    stripe.fail_next(
        NEW_CUSTOMER,
        &[
            Fault::RetryAdvice { status: 400, should_retry: true },
            Fault::RetryAdvice { status: 500, should_retry: true },
        ],
    );
    let patient = server.onboard("Patient", "free").await;
    wait_for_sync(&server, &patient).await;
    let attempts = stripe.requests(NEW_CUSTOMER);
    assert_eq!(attempts.len(), 3);
    assert!(attempts.iter().all(|attempt| attempt.key == attempts[0].key));

    stripe.fail_next(NEW_CUSTOMER, &[Fault::RetryAdvice { status: 409, should_retry: false }]);
    let rejected = server.onboard("Refused", "free").await;
    server.wait_for_status(&rejected.route("/billing"), "failed").await;
    assert_eq!(stripe.requests(NEW_CUSTOMER).len(), 4);
}

#[tokio::test]
async fn the_circuit_breaker_limits_requests_during_an_outage() {
    let (server, stripe) = start_with_stripe().await;
    stripe.fail(|_| Fault::Unavailable);
    let names: Vec<_> = (0..40).map(|number| format!("Tenant {number}")).collect();
    let tenants = join_all(names.iter().map(|name| server.onboard(name, "pro"))).await;
    wait_for_requests(&stripe, "GET /v1/customers", 2).await;
    // Five failures open the circuit, and up to eight requests can be under way by then.
    assert!(stripe.requests("POST").len() < 5 + 8);

    stripe.stop_failing();
    join_all(tenants.iter().map(|tenant| wait_for_sync(&server, tenant))).await;
    assert_eq!(stripe.state().books.subscriptions.len(), 40);
}

#[tokio::test]
async fn a_permanent_error_shows_stripes_message_and_can_be_retried_once_fixed() {
    let (server, stripe) = start_with_stripe().await;
    let misconfigure = async |site: Site| {
        site.set("billing.api_key", "sk_test_wrong").set("tiers.pro.price", "price_typo")
    };
    let server = server.restart(misconfigure).await;
    let acme = server.onboard("Acme", "pro").await;
    let leaving = server.onboard("Leaving", "pro").await;
    let failed = server.wait_for_status(&acme.route("/billing"), "failed").await;
    assert_contains(text(&failed["error"]), "Invalid API Key");

    // A tenant that never reached Stripe has nothing to cancel there.
    server.wait_for_status(&leaving.route("/billing"), "failed").await;
    server.offboard(&leaving, "completed").await;
    server.wait_for_jobs().await;
    assert_eq!(server.get_ok(&leaving.route("/billing")).await["status"], "synced");

    // The operator fixes the key, and then the price.
    let server = server.restart(async |site| site.set("billing.api_key", KEY)).await;
    let output = server.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(1);
    assert_contains(output.stderr, "No such price: 'price_typo'");

    let server = server.restart(async |site| site.set("tiers.pro.price", "price_pro")).await;
    let mut admin = server.sign_in_to_console().await;
    admin.follow("Acme").await.expect(200, "No such price").press("Retry billing", &[]).await;
    wait_for_sync(&server, &acme).await;
    assert_eq!(stripe.customers_of(&acme).len(), 1);
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro trialing"]);
}

#[tokio::test]
async fn after_an_outage_only_the_final_state_of_each_tenant_is_billed() {
    let (server, stripe) = start_with_stripe().await;
    stripe.go_offline().await;
    let gone = server.start_onboarding(new_tenant("Gone", "team")).await;
    let stays = server.onboard("Stays", "free").await;
    server.wait_for_onboarding(&gone, "completed").await;
    server.offboard(&gone, "completed").await;
    for tier in ["team", "pro", "max"] {
        server.change_tier(&stays, tier, "completed").await;
    }

    stripe.go_online().await;
    wait_for_sync(&server, &gone).await;
    wait_for_sync(&server, &stays).await;
    assert_empty(&stripe.subscriptions_of(&gone));
    assert_eq!(stripe.subscriptions_of(&stays), ["price_max incomplete"]);
}
