//! Stripe follows the tenant, and the tenant follows Stripe.

use super::*;
use crate::harness::api::new_tenant;
use crate::harness::faults::{self, Faults};
use crate::provisioning::reconcile::findings;

#[tokio::test]
async fn the_subscription_follows_the_tenant_through_its_life() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "free").await;
    let after = async |tier: &str| {
        server.change_tier(&acme, tier, "completed").await;
        synced(&server, &acme).await;
        stripe.subscriptions_of(&acme)
    };
    synced(&server, &acme).await;
    assert_eq!(
        (text(&stripe.customers_of(&acme)[0]["email"]), stripe.subscriptions_of(&acme)),
        (&*acme.admin, vec![])
    );
    assert_eq!(after("team").await, ["price_team incomplete"]);
    assert_eq!(after("max").await, ["price_team incomplete_expired", "price_max incomplete"]);
    notify(&server, stripe.pay(&acme)).await;
    assert_eq!(after("team").await[1..], ["price_team active"]);

    // The month that was paid for is not charged again.
    server.delete(&acme.route("")).await.expect(202);
    synced(&server, &acme).await;
    server.post_empty(&acme.route("/resume")).await.expect(200);
    synced(&server, &acme).await;
    assert_eq!(stripe.subscriptions_of(&acme)[1..], ["price_team canceled", "price_team trialing"]);
    assert_eq!(after("free").await[2..], ["price_team canceled"]);
    assert_eq!(stripe.customers_of(&acme).len(), 1);
}

#[tokio::test]
async fn a_rollback_cancels_the_subscription() {
    let (mut server, stripe) = start().await;
    let faults = Faults::default();
    server.hooks.step = faults.hooks().step;
    let server = server.restart(async |site| site).await;
    faults.inject("USER_CREATED", faults::Fault::Before);
    let acme = server.start_onboarding(new_tenant("Acme", "pro")).await;
    server.wait_for_onboarding(&acme, "failed").await;
    synced(&server, &acme).await;
    server.post_empty(&acme.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro canceled"]);
}

#[tokio::test]
async fn switching_from_manual_brings_the_tenants_over_with_what_is_left_of_their_trials() {
    let server = TestServer::start_on(Site::new().await.with_config(TIERS)).await;
    let (acme, gone) = (server.onboard("Acme", "pro").await, server.onboard("Gone", "pro").await);
    server
        .post(&acme.route("/usage"), json!({"id": "1", "meter": "calls", "quantity": 5}))
        .await
        .expect(202);
    server.offboard(&gone, "completed").await;
    server.post_empty(&acme.route("/billing/link")).await.expect_error(409, "billing_is_manual");
    let trial_end: foundation::DateTime =
        text(&server.get_ok(&acme.route("/billing")).await["trial_ends_at"]).parse().unwrap();
    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::days(4));

    let stripe = Stripe::new(server.hooks.clock.clone());
    stripe.come_back().await;
    let server = server.restart(async |site| with_stripe(site, stripe.port)).await;
    eventually("the subscription", async || stripe.subscriptions_of(&acme).pop()).await;
    server.wait_for_jobs().await;
    let books = &stripe.state().books;
    assert_eq!((books.customers.len(), books.metered("calls")), (1, 0));
    assert_eq!(books.subscriptions[0]["trial_end"], trial_end.timestamp());
}

#[tokio::test]
async fn a_plan_changed_at_stripe_becomes_a_tier_change_even_if_its_event_is_missed() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    let choose =
        |price: &str| stripe.edit(&acme, |s| s["items"]["data"][0]["price"]["id"] = json!(price));
    notify(&server, choose("price_max")).await;
    assert_eq!(server.get_ok(&acme.route("")).await["tier"], "max");

    choose("price_team");
    pass(&server, TimeDelta::hours(25)).await;
    assert_eq!(
        (
            text(&synced(&server, &acme).await["tier"]),
            stripe.requests("POST /v1/subscriptions/").len()
        ),
        ("team", 0)
    );

    notify(&server, choose("price_unheard_of")).await;
    assert_contains(
        text(&server.wait_for_status(&acme.route("/billing"), "failed").await["error"]),
        "which no tier has",
    );
    server.site.write("orders/0002_broken.sql", "nonsense");
    notify(&server, choose("price_premium")).await;
    let failed = server.wait_for_status(&acme.route("/billing"), "failed").await;
    assert_contains(text(&failed["error"]), "the tier did not change: orders: 0002_broken.sql");
    server.site.write("orders/0002_broken.sql", "SELECT 1");
    server.post_empty(&acme.route("/billing/retry")).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(synced(&server, &acme).await["tier"], "premium");
}

#[tokio::test]
async fn events_are_verified_taken_once_and_never_believed() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    let (body, now) = (r#"{"id": "evt_0", "type": "x"}"#, server.hooks.clock.now().timestamp());
    let good = fake::signature(WEBHOOK_SECRET, now, body);
    for (signature, body, status) in [
        (String::new(), body, 400),
        (fake::signature("whsec_other", now, body), body, 400),
        (fake::signature(WEBHOOK_SECRET, now - 400, body), body, 400),
        (good.clone(), &body.replace(' ', ""), 400),
        (fake::signature(WEBHOOK_SECRET, now, "[]"), "[]", 400),
        (good.replace("v1=", "v1=00,v1="), body, 200),
    ] {
        let request = http().post(format!("{}/billing/webhook", server.url)).body(body.to_owned());
        ApiResponse::fetch(request.header("stripe-signature", signature)).await.expect(status);
    }

    // Out of date, and from an API version whose shapes and statuses we have never seen.
    let stale = json!({"customer": {"id": "cus_0"}, "status": "vaporised", "items": 7});
    for _ in 0..3 {
        announce(&server, "evt_1", &stale).await.expect(200);
        server.wait_for_jobs().await;
    }
    assert_eq!(stripe.requests("GET /v1/subscriptions").len(), 1);
    assert_eq!(synced(&server, &acme).await["subscription_status"], "trialing");
    notify(&server, stripe.edit(&acme, |subscription| subscription["status"] = json!("vaporised")))
        .await;
    assert_eq!(synced(&server, &acme).await["dunning"], Value::Null);
}

#[tokio::test]
async fn reconcile_lists_the_unbilled_and_the_still_billed_and_a_second_subscription_is_cancelled()
{
    let (server, stripe) = start().await;
    let (acme, gone) = (server.onboard("Acme", "pro").await, server.onboard("Gone", "pro").await);
    server.onboard("Free", "free").await;
    server.wait_for_jobs().await;
    server.offboard(&gone, "completed").await;
    server.wait_for_jobs().await;
    let mut twin = stripe.edit(&acme, |_| {});
    twin["id"] = json!("sub_twin");
    stripe.state().books.subscriptions.push(twin.clone());
    notify(&server, twin).await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro trialing", "price_pro canceled"]);
    assert_eq!(findings(&server, &[]).await, [""; 0]);

    stripe.state().books.subscriptions.iter_mut().for_each(|s| s["status"] = json!("canceled"));
    stripe.edit(&gone, |subscription| subscription["status"] = json!("active"));
    assert_eq!(findings(&server, &[]).await, ["still_billed billing", "unbilled billing"]);
}

#[tokio::test]
async fn a_retry_subscribes_a_tenant_whose_tier_has_gained_a_price() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "free").await;
    synced(&server, &acme).await;
    let server = server.restart(async |site| site.set("tiers.free.price", "price_max")).await;
    server.post_empty(&acme.route("/billing/retry")).await.expect(202);
    synced(&server, &acme).await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_max incomplete"]);
}

#[tokio::test]
async fn seats_and_the_card_outlast_changes_of_the_subscription() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    stripe.edit(&acme, |subscription| {
        subscription["items"]["data"][0]["quantity"] = 40.into();
        subscription["default_payment_method"] = "pm_1".into();
    });
    let after = async |tier| {
        server.change_tier(&acme, tier, "completed").await;
        synced(&server, &acme).await;
        stripe.edit(&acme, |_| {})
    };
    assert_eq!(after("team").await["items"]["data"][0]["quantity"], 40);
    assert_eq!(after("metered").await["items"]["data"][0]["price"]["id"], "price_calls");
    assert_eq!(after("free").await["status"], "canceled");
    let again = after("pro").await;
    assert_eq!([&again["status"], &again["default_payment_method"]], ["trialing", "pm_1"]);
}

#[tokio::test]
async fn a_card_that_has_been_removed_does_not_stop_a_new_subscription() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    stripe.edit(&acme, |it| it["default_payment_method"] = fake::books::REMOVED_CARD.into());
    for tier in ["free", "pro"] {
        server.change_tier(&acme, tier, "completed").await;
        synced(&server, &acme).await;
    }
    let again = stripe.edit(&acme, |_| {});
    assert_eq!(
        (text(&again["status"]), &again["default_payment_method"]),
        ("trialing", &json!(null))
    );
}

#[tokio::test]
async fn only_leaving_a_price_of_nothing_is_invoiced_at_once() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    stripe.edit(&acme, |it| it["items"]["data"][0]["price"]["unit_amount"] = 0.into());
    for (tier, prorating) in [("team", "always_invoice"), ("max", "create_prorations")] {
        server.change_tier(&acme, tier, "completed").await;
        synced(&server, &acme).await;
        assert_eq!(stripe.edit(&acme, |_| {})["last_proration_behavior"], prorating);
    }
}

#[tokio::test]
async fn a_name_that_stripe_refuses_holds_up_no_cancellation() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    server.patch(&acme.route(""), json!({"name": fake::books::REFUSED_NAME})).await.expect(200);
    server.wait_for_status(&acme.route("/billing"), "failed").await;
    server.change_tier(&acme, "free", "completed").await;
    server.wait_for_jobs().await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro canceled"]);
}
