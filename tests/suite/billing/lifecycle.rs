//! A tenant's changes reach Stripe, and changes made at Stripe reach the tenant.

use super::*;
use crate::harness::api::new_tenant;
use crate::harness::faults::{self, Faults};
use crate::provisioning::reconcile::findings;

#[tokio::test]
async fn the_subscription_follows_tier_changes_offboarding_and_resuming() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "free").await;
    let change_to = async |tier: &str| {
        server.change_tier(&acme, tier, "completed").await;
        wait_for_sync(&server, &acme).await;
        stripe.subscriptions_of(&acme)
    };

    // A free tenant is a customer without a subscription.
    wait_for_sync(&server, &acme).await;
    assert_eq!(text(&stripe.customers_of(&acme)[0]["email"]), acme.admin);
    assert_empty(&stripe.subscriptions_of(&acme));

    // A tier change replaces an unpaid subscription, but updates a paid one.
    assert_eq!(change_to("team").await, ["price_team incomplete"]);
    assert_eq!(change_to("max").await, ["price_team incomplete_expired", "price_max incomplete"]);
    deliver_event(&server, stripe.pay(&acme)).await;
    assert_eq!(change_to("team").await[1..], ["price_team active"]);

    // After an offboarding is cancelled, the rest of the paid month becomes a trial. The customer
    // does not pay for it twice.
    server.delete(&acme.route("")).await.expect(202);
    wait_for_sync(&server, &acme).await;
    server.post_empty(&acme.route("/resume")).await.expect(200);
    wait_for_sync(&server, &acme).await;
    assert_eq!(stripe.subscriptions_of(&acme)[1..], ["price_team canceled", "price_team trialing"]);
    assert_eq!(change_to("free").await[2..], ["price_team canceled"]);
    assert_eq!(stripe.customers_of(&acme).len(), 1);
}

#[tokio::test]
async fn a_rollback_cancels_the_subscription() {
    let (mut server, stripe) = start_with_stripe().await;
    let faults = Faults::default();
    server.hooks.step = faults.hooks().step;
    let server = server.restart(async |site| site).await;
    faults.inject("USER_CREATED", faults::Fault::Before);
    let acme = server.start_onboarding(new_tenant("Acme", "pro")).await;
    server.wait_for_onboarding(&acme, "failed").await;
    wait_for_sync(&server, &acme).await;
    server.post_empty(&acme.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro canceled"]);
}

#[tokio::test]
async fn switching_from_manual_billing_subscribes_tenants_with_the_rest_of_their_trials() {
    let server = TestServer::start_on(Site::new().await.with_config(TIERS)).await;
    let acme = server.onboard("Acme", "pro").await;
    let gone = server.onboard("Gone", "pro").await;
    server
        .post(&acme.route("/usage"), json!({"id": "1", "meter": "calls", "quantity": 5}))
        .await
        .expect(202);
    server.offboard(&gone, "completed").await;
    server.post_empty(&acme.route("/billing/link")).await.expect_error(409, "billing_is_manual");
    let account = server.get_ok(&acme.route("/billing")).await;
    let trial_end: foundation::DateTime = text(&account["trial_ends_at"]).parse().unwrap();
    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::days(4));

    let stripe = Stripe::new(server.hooks.clock.clone());
    stripe.go_online().await;
    let server = server.restart(async |site| with_stripe(site, stripe.port)).await;
    eventually("the subscription", async || stripe.subscriptions_of(&acme).pop()).await;
    server.wait_for_jobs().await;

    // Neither the deleted tenant nor the usage from before the switch is sent to Stripe.
    let books = &stripe.state().books;
    assert_eq!(books.customers.len(), 1);
    assert_eq!(books.metered("calls"), 0);
    assert_eq!(books.subscriptions[0]["trial_end"], trial_end.timestamp());
}

#[tokio::test]
async fn a_plan_changed_at_stripe_becomes_a_tier_change_even_if_its_event_is_missed() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    let choose_price = |price: &str| {
        stripe.edit_subscription(&acme, |subscription| {
            subscription["items"]["data"][0]["price"]["id"] = json!(price)
        })
    };
    deliver_event(&server, choose_price("price_max")).await;
    assert_eq!(server.get_ok(&acme.route("")).await["tier"], "max");

    // No event arrives for this change, so the daily check has to find it.
    choose_price("price_team");
    let_time_pass(&server, TimeDelta::hours(25)).await;
    assert_eq!(text(&wait_for_sync(&server, &acme).await["tier"]), "team");
    assert_eq!(stripe.requests("POST /v1/subscriptions/").len(), 0);

    // A price that belongs to no tier shows as a billing error.
    deliver_event(&server, choose_price("price_unheard_of")).await;
    let failed = server.wait_for_status(&acme.route("/billing"), "failed").await;
    assert_contains(text(&failed["error"]), "which no tier has");

    // So does a tier change that fails, until an admin fixes the cause and retries.
    server.site.write("orders/0002_broken.sql", "nonsense");
    deliver_event(&server, choose_price("price_premium")).await;
    let failed = server.wait_for_status(&acme.route("/billing"), "failed").await;
    assert_contains(text(&failed["error"]), "the tier did not change: orders: 0002_broken.sql");
    server.site.write("orders/0002_broken.sql", "SELECT 1");
    server.post_empty(&acme.route("/billing/retry")).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(wait_for_sync(&server, &acme).await["tier"], "premium");
}

#[tokio::test]
async fn a_webhook_event_needs_a_valid_and_recent_signature() {
    let (server, _stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    let body = r#"{"id": "evt_0", "type": "x"}"#;
    let now = server.hooks.clock.now().timestamp();
    let valid_signature = fake::signature(WEBHOOK_SECRET, now, body);
    let altered_body = body.replace(' ', "");
    let cases = [
        (String::new(), body, 400),
        (fake::signature("whsec_other", now, body), body, 400),
        (fake::signature(WEBHOOK_SECRET, now - 400, body), body, 400),
        (valid_signature.clone(), altered_body.as_str(), 400),
        // This body is signed, but is not an event.
        (fake::signature(WEBHOOK_SECRET, now, "[]"), "[]", 400),
        // While a secret is being rotated, Stripe sends several signatures. One match is enough.
        (valid_signature.replace("v1=", "v1=00,v1="), body, 200),
    ];
    for (signature, body, status) in cases {
        let request = http().post(format!("{}/billing/webhook", server.url)).body(body.to_owned());
        ApiResponse::fetch(request.header("stripe-signature", signature)).await.expect(status);
    }
}

#[tokio::test]
async fn a_repeated_event_is_handled_once_and_its_contents_are_not_trusted() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;

    // This event is out of date, and has fields and a status that Tenantry does not know. It only
    // makes Tenantry read the subscription from Stripe.
    let stale = json!({"customer": {"id": "cus_0"}, "status": "vaporised", "items": 7});
    for _ in 0..3 {
        post_event(&server, "evt_1", &stale).await.expect(200);
        server.wait_for_jobs().await;
    }
    assert_eq!(stripe.requests("GET /v1/subscriptions").len(), 1);
    assert_eq!(wait_for_sync(&server, &acme).await["subscription_status"], "trialing");

    // Even if Stripe really has an unknown status, that is not taken for a missed payment.
    let changed =
        stripe.edit_subscription(&acme, |subscription| subscription["status"] = json!("vaporised"));
    deliver_event(&server, changed).await;
    assert_eq!(wait_for_sync(&server, &acme).await["dunning"], Value::Null);
}

#[tokio::test]
async fn a_duplicate_subscription_is_cancelled_and_reconcile_reports_wrong_billing() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    let gone = server.onboard("Gone", "pro").await;
    server.onboard("Free", "free").await;
    server.wait_for_jobs().await;
    server.offboard(&gone, "completed").await;
    server.wait_for_jobs().await;

    let mut duplicate = stripe.latest_subscription(&acme);
    duplicate["id"] = json!("sub_twin");
    stripe.state().books.subscriptions.push(duplicate.clone());
    deliver_event(&server, duplicate).await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro trialing", "price_pro canceled"]);
    assert_empty(&findings(&server, &[]).await);

    // Without any event, the active tenant loses its subscription and the deleted one regains its.
    for subscription in &mut stripe.state().books.subscriptions {
        subscription["status"] = json!("canceled");
    }
    stripe.edit_subscription(&gone, |subscription| subscription["status"] = json!("active"));
    assert_eq!(findings(&server, &[]).await, ["still_billed billing", "unbilled billing"]);
}

#[tokio::test]
async fn a_retry_subscribes_a_tenant_whose_tier_has_gained_a_price() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "free").await;
    wait_for_sync(&server, &acme).await;
    let server = server.restart(async |site| site.set("tiers.free.price", "price_max")).await;
    server.post_empty(&acme.route("/billing/retry")).await.expect(202);
    wait_for_sync(&server, &acme).await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_max incomplete"]);
}

#[tokio::test]
async fn the_seat_count_and_the_card_are_kept_across_tier_changes() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    stripe.edit_subscription(&acme, |subscription| {
        subscription["items"]["data"][0]["quantity"] = 40.into();
        subscription["default_payment_method"] = "pm_1".into();
    });
    let change_to = async |tier| {
        server.change_tier(&acme, tier, "completed").await;
        wait_for_sync(&server, &acme).await;
        stripe.latest_subscription(&acme)
    };
    assert_eq!(change_to("team").await["items"]["data"][0]["quantity"], 40);
    assert_eq!(change_to("metered").await["items"]["data"][0]["price"]["id"], "price_calls");
    assert_eq!(change_to("free").await["status"], "canceled");
    let resubscribed = change_to("pro").await;
    assert_eq!(resubscribed["status"], "trialing");
    assert_eq!(resubscribed["default_payment_method"], "pm_1");
}

#[tokio::test]
async fn a_card_that_has_been_removed_does_not_stop_a_new_subscription() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    stripe.edit_subscription(&acme, |subscription| {
        subscription["default_payment_method"] = fake::books::REMOVED_CARD.into()
    });
    for tier in ["free", "pro"] {
        server.change_tier(&acme, tier, "completed").await;
        wait_for_sync(&server, &acme).await;
    }
    let resubscribed = stripe.latest_subscription(&acme);
    assert_eq!(text(&resubscribed["status"]), "trialing");
    assert_eq!(resubscribed["default_payment_method"], Value::Null);
}

#[tokio::test]
async fn a_tier_change_is_invoiced_at_once_only_if_the_old_price_was_zero() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    stripe.edit_subscription(&acme, |subscription| {
        subscription["items"]["data"][0]["price"]["unit_amount"] = 0.into()
    });
    for (tier, proration) in [("team", "always_invoice"), ("max", "create_prorations")] {
        server.change_tier(&acme, tier, "completed").await;
        wait_for_sync(&server, &acme).await;
        assert_eq!(stripe.latest_subscription(&acme)["last_proration_behavior"], proration);
    }
}

#[tokio::test]
async fn a_name_that_stripe_rejects_does_not_block_a_cancellation() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    server.patch(&acme.route(""), json!({"name": fake::books::REJECTED_NAME})).await.expect(200);
    server.wait_for_status(&acme.route("/billing"), "failed").await;
    server.change_tier(&acme, "free", "completed").await;
    server.wait_for_jobs().await;
    assert_eq!(stripe.subscriptions_of(&acme), ["price_pro canceled"]);
}
