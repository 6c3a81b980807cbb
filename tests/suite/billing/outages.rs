//! One customer and one subscription, whatever happens to the requests.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::*;
use crate::harness::api::new_tenant;

const NEW_CUSTOMER: &str = "POST /v1/customers";
const NEW_SUBSCRIPTION: &str = "POST /v1/subscriptions";

async fn until_requested(stripe: &Stripe, line: &str, count: usize) {
    eventually(line, async || (stripe.requests(line).len() >= count).then_some(())).await;
}

#[tokio::test]
async fn two_hundred_tenants_onboard_in_an_outage_and_are_billed_once_despite_kills() {
    let stripe = Stripe::new(Default::default());
    let mut site = with_stripe(Site::new().await.with_config(TIERS), stripe.port);
    let api = site.bootstrap().await;
    let mut server = site.serve(&[]).await;
    let names: Vec<_> = (0..200).map(|number| format!("Tenant {number}")).collect();
    let mut tenants = Vec::new();
    for (batch, tier) in names.chunks(20).zip(["pro", "team"].into_iter().cycle()) {
        tenants.extend(join_all(batch.iter().map(|name| api.onboard(name, tier))).await);
    }
    assert_eq!(api.get_ok(&tenants[199].route("")).await["billing"]["status"], "pending");

    let mut count = 0;
    stripe.fail(move |_| {
        count += 1;
        if count % 3 == 0 { Fault::LostReply } else { Fault::None }
    });
    stripe.come_back().await;
    eventually_within(Duration::from_secs(30), "the backlog to begin", async || {
        stripe.requests("POST").pop()
    })
    .await;
    for customers in [50, 130] {
        eventually("progress", async || {
            (stripe.state().books.customers.len() >= customers).then_some(())
        })
        .await;
        server.stop(Signal::KILL).await;
        server = site.serve(&[]).await;
    }
    for tenant in &tenants {
        api.wait_for_status(&tenant.route("/billing"), "synced").await;
        assert_eq!(
            (stripe.customers_of(tenant).len(), stripe.subscriptions_of(tenant).len()),
            (1, 1)
        );
    }
    let books = &stripe.state().books;
    assert_eq!((books.customers.len(), books.subscriptions.len()), (200, 200));
}

#[tokio::test]
async fn after_a_lost_reply_and_three_days_of_outage_the_object_is_looked_up() {
    for lost in [NEW_CUSTOMER, NEW_SUBSCRIPTION] {
        let (server, stripe) = start().await;
        let mut is_down = false;
        stripe.fail(move |line| match (is_down, line == lost) {
            (true, _) => Fault::Unavailable,
            (_, false) => Fault::None,
            (_, true) => {
                is_down = true;
                Fault::LostReply
            }
        });
        // Others have the same address, so the one that is looked for is on a later page.
        let acme = server.onboard("Acme", "pro").await;
        until_requested(&stripe, lost, 2).await;
        for number in 0..3 {
            stripe
                .state()
                .books
                .customers
                .push(json!({"id": format!("cus_x{number}"), "email": acme.admin}));
        }
        server.advance_clock(TimeDelta::days(3));
        stripe.fail(|_| Fault::None);
        assert_eq!(synced(&server, &acme).await["customer_id"], "cus_0");
        assert_eq!(
            (stripe.customers_of(&acme).len(), stripe.subscriptions_of(&acme).len()),
            (1, 1)
        );
    }
}

#[tokio::test]
async fn body_and_key_stay_frozen_through_a_rename_a_conflict_and_throttling() {
    let (server, stripe) = start().await;
    let still_running = stripe.slow.write().await;
    stripe.fail_next(NEW_CUSTOMER, &[Fault::Slow, Fault::Throttled]);
    let acme = server.onboard("Acme", "pro").await;
    until_requested(&stripe, NEW_CUSTOMER, 1).await;
    server.patch(&acme.route(""), json!({"name": "Acme Ltd"})).await.expect(200);
    until_requested(&stripe, NEW_CUSTOMER, 3).await;
    assert_eq!(server.get_ok(&acme.route("/billing")).await["status"], "pending");
    drop(still_running);
    server.wait_for_jobs().await;

    let mut attempts = stripe.requests(NEW_CUSTOMER);
    attempts.retain(|request| request.line == NEW_CUSTOMER);
    assert_eq!((attempts[1].status, attempts[2].status), (429, 409));
    assert!(
        attempts
            .iter()
            .all(|again| (&again.key, &again.body) == (&attempts[0].key, &attempts[0].body))
    );
    assert_eq!(field_values(&json!(stripe.customers_of(&acme)), "name"), ["Acme Ltd"]);
}

#[tokio::test]
async fn after_a_500_the_object_is_looked_for_before_any_new_key() {
    let (server, stripe) = start().await;
    for line in [NEW_CUSTOMER, NEW_SUBSCRIPTION] {
        for fault in [Fault::ErrorAfterDoing, Fault::ErrorBeforeDoing] {
            stripe.state().requests.clear();
            stripe.fail_next(line, &[fault]);
            let tenant = server.onboard(&format!("{line} {fault:?}"), "pro").await;
            until_requested(&stripe, &line.replace("POST", "GET"), 1).await;
            assert_eq!(stripe.requests(line).len(), 1);
            if fault == Fault::ErrorBeforeDoing {
                server.advance_clock(TimeDelta::seconds(11));
            }
            synced(&server, &tenant).await;
            assert_eq!(
                (stripe.customers_of(&tenant).len(), stripe.subscriptions_of(&tenant).len()),
                (1, 1)
            );
            assert!(stripe.requests("").iter().all(|request| !request.line.contains("search")));
        }
    }
}

#[tokio::test]
async fn stripes_advice_on_retrying_is_obeyed() {
    let (server, stripe) = start().await;
    stripe.fail_next(NEW_CUSTOMER, &[Fault::Advice(400, true), Fault::Advice(500, true)]);
    synced(&server, &server.onboard("Patient", "free").await).await;
    let attempts = stripe.requests(NEW_CUSTOMER);
    assert!(attempts.len() == 3 && attempts.iter().all(|attempt| attempt.key == attempts[0].key));

    stripe.fail_next(NEW_CUSTOMER, &[Fault::Advice(409, false)]);
    server
        .wait_for_status(&server.onboard("Refused", "free").await.route("/billing"), "failed")
        .await;
    assert_eq!(stripe.requests(NEW_CUSTOMER).len(), 4);
}

#[tokio::test]
async fn an_outage_is_probed_not_hammered() {
    let (server, stripe) = start().await;
    stripe.fail(|_| Fault::Unavailable);
    let names: Vec<_> = (0..40).map(|number| format!("Tenant {number}")).collect();
    let tenants = join_all(names.iter().map(|name| server.onboard(name, "pro"))).await;
    until_requested(&stripe, "GET /v1/customers", 2).await;
    assert!(stripe.requests("POST").len() < 5 + 8, "five open the circuit, and eight run at once");

    stripe.fail(|_| Fault::None);
    join_all(tenants.iter().map(|tenant| synced(&server, tenant))).await;
    assert_eq!(stripe.state().books.subscriptions.len(), 40);
}

#[tokio::test]
async fn a_refusal_shows_with_stripes_message_and_can_be_retried_once_mended() {
    let (server, stripe) = start().await;
    let mistakes = async |site: Site| {
        site.set("billing.api_key", "sk_test_wrong").set("tiers.pro.price", "price_typo")
    };
    let server = server.restart(mistakes).await;
    let (acme, leaving) =
        (server.onboard("Acme", "pro").await, server.onboard("Leaving", "pro").await);
    assert_contains(
        text(&server.wait_for_status(&acme.route("/billing"), "failed").await["error"]),
        "Invalid API Key",
    );
    server.wait_for_status(&leaving.route("/billing"), "failed").await;
    server.offboard(&leaving, "completed").await;
    server.wait_for_jobs().await;
    assert_eq!(server.get_ok(&leaving.route("/billing")).await["status"], "synced");

    let server = server.restart(async |site| site.set("billing.api_key", KEY)).await;
    assert_contains(
        server.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(1).stderr,
        "No such price: 'price_typo'",
    );
    let server = server.restart(async |site| site.set("tiers.pro.price", "price_pro")).await;
    let mut admin = server.sign_in_to_console().await;
    admin.follow("Acme").await.expect(200, "No such price").press("Retry billing", &[]).await;
    synced(&server, &acme).await;
    assert_eq!(
        (stripe.customers_of(&acme).len(), stripe.subscriptions_of(&acme)),
        (1, vec!["price_pro trialing".into()])
    );
}

#[tokio::test]
async fn a_tenant_that_comes_and_goes_during_an_outage_is_never_billed() {
    let (server, stripe) = start().await;
    stripe.go_offline().await;
    let (gone, stays) = (
        server.start_onboarding(new_tenant("Gone", "team")).await,
        server.onboard("Stays", "free").await,
    );
    server.wait_for_onboarding(&gone, "completed").await;
    server.offboard(&gone, "completed").await;
    for tier in ["team", "pro", "max"] {
        server.change_tier(&stays, tier, "completed").await;
    }
    stripe.come_back().await;
    synced(&server, &gone).await;
    synced(&server, &stays).await;
    assert_eq!(
        (stripe.subscriptions_of(&gone), stripe.subscriptions_of(&stays)),
        (vec![], vec!["price_max incomplete".into()])
    );
}
