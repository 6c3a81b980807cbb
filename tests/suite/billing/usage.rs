//! Usage is counted once here, and once at Stripe.

use futures_util::future::join_all;

use super::*;

const METER_EVENT: &str = "POST /v1/billing/meter_events";

fn record(id: impl ToString, meter: &str, quantity: i64) -> Value {
    json!({"id": id.to_string(), "meter": meter, "quantity": quantity})
}

#[tokio::test]
async fn totals_match_to_the_unit_through_repeats_and_faults() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    let faults =
        [Fault::LostReply, Fault::ErrorAfterDoing, Fault::Throttled, Fault::ErrorBeforeDoing];
    stripe.fail_next(METER_EVENT, &faults);
    let service = ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:usage");
    let batch = |first: i64| {
        json!(
            (first..first + 100)
                .map(|n| record(n, ["calls", "bytes"][n as usize % 2], n))
                .collect::<Vec<_>>()
        )
    };
    let route = acme.route("/usage");
    let receipts = join_all((0..19).map(|index| service.post(&route, batch(index * 50)))).await;
    let accepted: i64 =
        receipts.into_iter().map(|reply| reply.expect(202)["accepted"].as_i64().unwrap()).sum();
    assert_eq!(accepted, 1000);
    assert_eq!(
        service.post(&route, record(7, "bytes", 7)).await.expect(202),
        json!({"accepted": 0, "duplicates": 1})
    );
    server.wait_for_jobs().await;

    let totals = server.get_ok(&route).await;
    let sum = |meter: &str| -> i64 {
        let of_meter =
            totals["items"].as_array().unwrap().iter().filter(|total| total["meter"] == meter);
        of_meter.map(|total| total["quantity"].as_i64().unwrap()).sum()
    };
    let books = &stripe.state().books;
    assert_eq!(
        [sum("calls"), books.metered("calls"), sum("bytes"), books.metered("bytes")],
        [249_500, 249_500, 250_000, 250_000]
    );
    assert!(books.meter_events.len() <= 2 * 19);
}

#[tokio::test]
async fn a_lost_reply_before_a_long_outage_is_not_counted_twice_and_an_unsent_one_is_sent() {
    for first in [Fault::LostReply, Fault::Unavailable] {
        let (server, stripe) = start().await;
        let acme = server.onboard("Acme", "pro").await;
        server.post(&acme.route("/usage"), record(1, "calls", 3)).await.expect(202);
        server.wait_for_jobs().await;
        let mut faults = [first].into_iter();
        stripe.fail(move |_| faults.next().unwrap_or(Fault::Unavailable));
        server.post(&acme.route("/usage"), record(2, "calls", 40)).await.expect(202);
        eventually("two attempts", async || {
            (stripe.requests(METER_EVENT).len() >= 3).then_some(())
        })
        .await;
        server.advance_clock(TimeDelta::days(3));
        stripe.fail(|_| Fault::None);
        server.wait_for_jobs().await;
        assert_eq!(stripe.state().books.metered("calls"), 43);
    }
}

#[tokio::test]
async fn usage_that_stripe_will_not_take_is_shown_and_waits_for_a_retry() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    // A sync that ended after the refusal would send it again.
    server.wait_for_jobs().await;
    let mut old = record(1, "calls", 5);
    old["at"] = json!(server.hooks.clock.now() - TimeDelta::days(36));
    server
        .post(
            &acme.route("/usage"),
            json!({"items": [old, record(2, "seats", 9), record(3, "calls", 1)]}),
        )
        .await
        .expect(202);
    server.wait_for_jobs().await;
    let unsent = server.get_ok(&acme.route("/usage/unsent")).await;
    assert_eq!(
        (field_values(&unsent, "status"), stripe.requests(METER_EVENT).len()),
        (vec!["expired", "refused"], 1)
    );
    assert_contains(field_values(&unsent, "error")[1], "No active meter");
    assert_eq!(
        field_values(&server.get_ok(&acme.route("/usage?meter=calls&period=day")).await, "meter")
            .len(),
        2
    );
    let from = (server.hooks.clock.now() - TimeDelta::days(1)).date_naive();
    assert_eq!(
        field_values(&server.get_ok(&acme.route(&format!("/usage?from={from}"))).await, "meter"),
        ["calls", "seats"]
    );

    stripe.state().books.meters.push("seats");
    server.post_empty(&acme.route("/billing/retry")).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(
        field_values(&server.get_ok(&acme.route("/usage/unsent")).await, "status"),
        ["expired"]
    );
    assert_eq!(stripe.state().books.metered("seats"), 9);
}

#[tokio::test]
async fn the_last_usage_is_sent_before_the_subscription_is_cancelled() {
    let (server, stripe) = start().await;
    let server = server.restart(async |site| site.set("billing.usage_interval", "1h")).await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    server.post(&acme.route("/usage"), record(1, "calls", 3)).await.expect(202);
    server.offboard(&acme, "completed").await;
    synced(&server, &acme).await;
    let lines: Vec<_> = stripe
        .requests("")
        .into_iter()
        .map(|r| r.line)
        .filter(|line| !line.starts_with("GET"))
        .collect();
    assert_eq!(lines[2..], [METER_EVENT, "DELETE /v1/subscriptions/sub_0"]);
}

#[tokio::test]
async fn a_batch_with_a_wrong_record_is_refused_whole() {
    let server = TestServer::start().await;
    let route = server.onboard("Acme", "basic").await.route("/usage");
    let future = json!({"id": "3", "meter": "calls", "quantity": 1, "at": "2999-01-01T00:00:00Z"});
    let batch = json!([record(1, "calls", 1), record("", "a b", -1), future]);
    server.post(&route, batch).await.expect_invalid(&[
        "[1].id",
        "[1].meter",
        "[1].quantity",
        "[2].at",
    ]);
    server
        .post(&route, json!({"id": "1", "meter": "calls", "quantity": 1.5}))
        .await
        .expect_invalid(&["quantity"]);
    server.post(&route, json!(vec![record(1, "calls", 1); 1001])).await.expect_invalid(&["items"]);
    server
        .post(&route, json!([record(1, "calls", 1), record(1, "calls", 2)]))
        .await
        .expect_error(409, "usage_mismatch");
    assert_eq!(server.get_ok(&route).await["items"], json!([]));
}

#[tokio::test]
async fn refused_usage_goes_again_at_the_next_check() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    server.post(&acme.route("/usage"), record(1, "seats", 99)).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(
        field_values(&server.get_ok(&acme.route("/usage/unsent")).await, "status"),
        ["refused"]
    );
    stripe.state().books.meters.push("seats");
    pass(&server, TimeDelta::days(1)).await;
    assert_eq!(stripe.state().books.metered("seats"), 99);
}

#[tokio::test]
async fn usage_that_comes_during_offboarding_is_sent() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    synced(&server, &acme).await;
    server.delete(&acme.route("")).await.expect(202);
    let cancelled =
        async || server.get_ok(&acme.route("/billing")).await["cancelled_at"].as_str().map(drop);
    eventually("the cancellation", cancelled).await;
    server.post(&acme.route("/usage"), record(1, "calls", 77)).await.expect(202);
    eventually("the usage", async || (stripe.state().books.metered("calls") == 77).then_some(()))
        .await;
}

#[tokio::test]
async fn usage_is_kept_from_a_meter_that_would_not_add_it_up() {
    let (server, stripe) = start().await;
    stripe.state().books.meters.push(fake::books::GAUGE);
    let acme = server.onboard("Acme", "pro").await;
    server.wait_for_jobs().await;
    server.post(&acme.route("/usage"), record(1, fake::books::GAUGE, 9)).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(
        field_values(&server.get_ok(&acme.route("/usage/unsent")).await, "status"),
        ["refused"]
    );
    assert_eq!(stripe.requests(METER_EVENT).len(), 0);
}
