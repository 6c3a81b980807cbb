//! Usage is counted once here, and once at Stripe.

use futures_util::future::join_all;

use super::*;

const METER_EVENT: &str = "POST /v1/billing/meter_events";

fn record(id: impl ToString, meter: &str, quantity: i64) -> Value {
    json!({"id": id.to_string(), "meter": meter, "quantity": quantity})
}

#[tokio::test]
async fn totals_match_to_the_unit_through_repeats_and_faults() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "pro").await;
    let faults =
        [Fault::LostReply, Fault::ErrorAfterDoing, Fault::Throttled, Fault::ErrorBeforeDoing];
    stripe.fail_next(METER_EVENT, &faults);
    let service = Api::of_client(&plane.url, "service", "service-secret", "tenantry:usage");
    let batch = |first: i64| {
        json!(
            (first..first + 100)
                .map(|n| record(n, ["calls", "bytes"][n as usize % 2], n))
                .collect::<Vec<_>>()
        )
    };
    let route = acme.at("/usage");
    let receipts = join_all((0..19).map(|index| service.post(&route, batch(index * 50)))).await;
    let accepted: i64 =
        receipts.into_iter().map(|reply| reply.expect(202)["accepted"].as_i64().unwrap()).sum();
    assert_eq!(accepted, 1000);
    assert_eq!(
        service.post(&route, record(7, "bytes", 7)).await.expect(202),
        json!({"accepted": 0, "duplicates": 1})
    );
    plane.settle().await;

    let totals = plane.read(&route).await;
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
        let (plane, stripe) = start().await;
        let acme = plane.onboard("Acme", "pro").await;
        plane.post(&acme.at("/usage"), record(1, "calls", 3)).await.expect(202);
        plane.settle().await;
        let mut faults = [first].into_iter();
        stripe.fail(move |_| faults.next().unwrap_or(Fault::Unavailable));
        plane.post(&acme.at("/usage"), record(2, "calls", 40)).await.expect(202);
        eventually("two attempts", async || {
            (stripe.requests(METER_EVENT).len() >= 3).then_some(())
        })
        .await;
        plane.advance(TimeDelta::days(3));
        stripe.fail(|_| Fault::None);
        plane.settle().await;
        assert_eq!(stripe.state().books.metered("calls"), 43);
    }
}

#[tokio::test]
async fn usage_that_stripe_will_not_take_is_shown_and_waits_for_a_retry() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "pro").await;
    // A sync that ended after the refusal would send it again.
    plane.settle().await;
    let mut old = record(1, "calls", 5);
    old["at"] = json!(plane.hooks.clock.now() - TimeDelta::days(36));
    plane
        .post(
            &acme.at("/usage"),
            json!({"items": [old, record(2, "seats", 9), record(3, "calls", 1)]}),
        )
        .await
        .expect(202);
    plane.settle().await;
    let unsent = plane.read(&acme.at("/usage/unsent")).await;
    assert_eq!(
        (each(&unsent, "status"), stripe.requests(METER_EVENT).len()),
        (vec!["expired", "refused"], 1)
    );
    assert_has(each(&unsent, "error")[1], "No active meter");
    assert_eq!(
        each(&plane.read(&acme.at("/usage?meter=calls&period=day")).await, "meter").len(),
        2
    );
    let from = (plane.hooks.clock.now() - TimeDelta::days(1)).date_naive();
    assert_eq!(
        each(&plane.read(&acme.at(&format!("/usage?from={from}"))).await, "meter"),
        ["calls", "seats"]
    );

    stripe.state().books.meters.push("seats");
    plane.act(&acme.at("/billing/retry")).await.expect(202);
    plane.settle().await;
    assert_eq!(each(&plane.read(&acme.at("/usage/unsent")).await, "status"), ["expired"]);
    assert_eq!(stripe.state().books.metered("seats"), 9);
}

#[tokio::test]
async fn the_last_usage_is_sent_before_the_subscription_is_cancelled() {
    let (plane, stripe) = start().await;
    let plane = plane.restart(async |site| site.set("billing.usage_interval", "1h")).await;
    let acme = plane.onboard("Acme", "pro").await;
    synced(&plane, &acme).await;
    plane.post(&acme.at("/usage"), record(1, "calls", 3)).await.expect(202);
    plane.offboard(&acme, "completed").await;
    synced(&plane, &acme).await;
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
    let plane = Plane::start().await;
    let route = plane.onboard("Acme", "basic").await.at("/usage");
    let future = json!({"id": "3", "meter": "calls", "quantity": 1, "at": "2999-01-01T00:00:00Z"});
    let batch = json!([record(1, "calls", 1), record("", "a b", -1), future]);
    plane.post(&route, batch).await.invalid(&["[1].id", "[1].meter", "[1].quantity", "[2].at"]);
    plane
        .post(&route, json!({"id": "1", "meter": "calls", "quantity": 1.5}))
        .await
        .invalid(&["quantity"]);
    plane.post(&route, json!(vec![record(1, "calls", 1); 1001])).await.invalid(&["items"]);
    plane
        .post(&route, json!([record(1, "calls", 1), record(1, "calls", 2)]))
        .await
        .refused(409, "usage_mismatch");
    assert_eq!(plane.read(&route).await["items"], json!([]));
}

#[tokio::test]
async fn refused_usage_goes_again_at_the_next_check() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "pro").await;
    plane.post(&acme.at("/usage"), record(1, "seats", 99)).await.expect(202);
    plane.settle().await;
    assert_eq!(each(&plane.read(&acme.at("/usage/unsent")).await, "status"), ["refused"]);
    stripe.state().books.meters.push("seats");
    pass(&plane, TimeDelta::days(1)).await;
    assert_eq!(stripe.state().books.metered("seats"), 99);
}

#[tokio::test]
async fn usage_that_comes_during_offboarding_is_sent() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "pro").await;
    synced(&plane, &acme).await;
    plane.delete(&acme.at("")).await.expect(202);
    let cancelled =
        async || plane.read(&acme.at("/billing")).await["cancelled_at"].as_str().map(drop);
    eventually("the cancellation", cancelled).await;
    plane.post(&acme.at("/usage"), record(1, "calls", 77)).await.expect(202);
    eventually("the usage", async || (stripe.state().books.metered("calls") == 77).then_some(()))
        .await;
}

#[tokio::test]
async fn usage_is_kept_from_a_meter_that_would_not_add_it_up() {
    let (plane, stripe) = start().await;
    stripe.state().books.meters.push(fake::books::GAUGE);
    let acme = plane.onboard("Acme", "pro").await;
    plane.settle().await;
    plane.post(&acme.at("/usage"), record(1, fake::books::GAUGE, 9)).await.expect(202);
    plane.settle().await;
    assert_eq!(each(&plane.read(&acme.at("/usage/unsent")).await, "status"), ["refused"]);
    assert_eq!(stripe.requests(METER_EVENT).len(), 0);
}
