//! Each unit of usage is counted exactly once, both in Tenantry and at Stripe.

use futures_util::future::join_all;

use super::*;

const METER_EVENT: &str = "POST /v1/billing/meter_events";

fn record(id: impl ToString, meter: &str, quantity: i64) -> Value {
    json!({"id": id.to_string(), "meter": meter, "quantity": quantity})
}

/// The status of each batch of usage that has not reached Stripe.
async fn unsent_statuses(server: &TestServer, tenant: &Tenant) -> Vec<String> {
    let unsent = server.get_ok(&tenant.route("/usage/unsent")).await;
    field_values(&unsent, "status").into_iter().map(str::to_owned).collect()
}

#[tokio::test]
async fn totals_match_to_the_unit_through_repeats_and_faults() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    let faults =
        [Fault::LostReply, Fault::ErrorAfterDoing, Fault::Throttled, Fault::ErrorBeforeDoing];
    stripe.fail_next(METER_EVENT, &faults);
    let service = ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:usage");

    // The records 0 to 999 arrive at the same time, in 19 batches that overlap by half. Record `n`
    // has the quantity `n`, and counts calls if `n` is even and bytes otherwise.
    let batch = |first: i64| -> Value {
        let meter = |n: i64| if n % 2 == 0 { "calls" } else { "bytes" };
        (first..first + 100).map(|n| record(n, meter(n), n)).collect()
    };
    let route = acme.route("/usage");
    let receipts = join_all((0..19).map(|index| service.post(&route, batch(index * 50)))).await;
    let accepted: i64 =
        receipts.into_iter().map(|reply| reply.expect(202)["accepted"].as_i64().unwrap()).sum();
    assert_eq!(accepted, 1000);
    let receipt = service.post(&route, record(7, "bytes", 7)).await.expect(202);
    assert_eq!(receipt, json!({"accepted": 0, "duplicates": 1}));
    server.wait_for_jobs().await;

    let totals = server.get_ok(&route).await;
    let sum = |meter: &str| -> i64 {
        let of_meter =
            totals["items"].as_array().unwrap().iter().filter(|total| total["meter"] == meter);
        of_meter.map(|total| total["quantity"].as_i64().unwrap()).sum()
    };
    let books = &stripe.state().books;
    assert_eq!(sum("calls"), 249_500);
    assert_eq!(books.metered("calls"), 249_500);
    assert_eq!(sum("bytes"), 250_000);
    assert_eq!(books.metered("bytes"), 250_000);
    // Records are added up before they are sent: at most one event for each batch and meter.
    assert!(books.meter_events.len() <= 2 * 19);
}

#[tokio::test]
async fn usage_is_counted_once_after_a_long_outage_whether_or_not_it_had_arrived() {
    for first in [Fault::LostReply, Fault::Unavailable] {
        let (server, stripe) = start_with_stripe().await;
        let acme = server.onboard("Acme", "pro").await;
        server.post(&acme.route("/usage"), record(1, "calls", 3)).await.expect(202);
        server.wait_for_jobs().await;

        // The next report either reaches Stripe or does not. Then Stripe is down for three days.
        let mut faults = [first].into_iter();
        stripe.fail(move |_| faults.next().unwrap_or(Fault::Unavailable));
        server.post(&acme.route("/usage"), record(2, "calls", 40)).await.expect(202);
        wait_until("two attempts", async || stripe.requests(METER_EVENT).len() >= 3).await;
        server.advance_clock(TimeDelta::days(3));
        stripe.stop_failing();
        server.wait_for_jobs().await;
        assert_eq!(stripe.state().books.metered("calls"), 43);
    }
}

#[tokio::test]
async fn usage_that_stripe_cannot_accept_is_listed_and_waits_for_a_retry() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    // The onboarding's sync must end first, or it would send the rejected usage a second time.
    server.wait_for_jobs().await;

    // Stripe accepts no usage older than 35 days, and has no meter for seats.
    let mut too_old = record(1, "calls", 5);
    too_old["at"] = json!(server.hooks.clock.now() - TimeDelta::days(36));
    let batch = json!({"items": [too_old, record(2, "seats", 9), record(3, "calls", 1)]});
    server.post(&acme.route("/usage"), batch).await.expect(202);
    server.wait_for_jobs().await;
    let unsent = server.get_ok(&acme.route("/usage/unsent")).await;
    assert_eq!(field_values(&unsent, "status"), ["expired", "refused"]);
    assert_eq!(stripe.requests(METER_EVENT).len(), 1);
    assert_contains(field_values(&unsent, "error")[1], "No active meter");

    // Tenantry's own totals include all of the records.
    let calls_by_day = server.get_ok(&acme.route("/usage?meter=calls&period=day")).await;
    assert_eq!(field_values(&calls_by_day, "meter").len(), 2);
    let from = (server.hooks.clock.now() - TimeDelta::days(1)).date_naive();
    let recent = server.get_ok(&acme.route(&format!("/usage?from={from}"))).await;
    assert_eq!(field_values(&recent, "meter"), ["calls", "seats"]);

    stripe.state().books.meters.push("seats");
    server.post_empty(&acme.route("/billing/retry")).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(unsent_statuses(&server, &acme).await, ["expired"]);
    assert_eq!(stripe.state().books.metered("seats"), 9);
}

#[tokio::test]
async fn the_last_usage_is_sent_before_the_subscription_is_cancelled() {
    let (server, stripe) = start_with_stripe().await;
    let server = server.restart(async |site| site.set("billing.usage_interval", "1h")).await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    server.post(&acme.route("/usage"), record(1, "calls", 3)).await.expect(202);
    server.offboard(&acme, "completed").await;
    wait_for_sync(&server, &acme).await;

    let writes: Vec<_> = stripe
        .requests("")
        .into_iter()
        .map(|request| request.line)
        .filter(|line| !line.starts_with("GET"))
        .collect();
    // The first two writes created the customer and the subscription.
    assert_eq!(writes[2..], [METER_EVENT, "DELETE /v1/subscriptions/sub_0"]);
}

#[tokio::test]
async fn a_batch_with_an_invalid_record_is_rejected_entirely() {
    let server = TestServer::start().await;
    let route = server.onboard("Acme", "basic").await.route("/usage");
    let future = json!({"id": "3", "meter": "calls", "quantity": 1, "at": "2999-01-01T00:00:00Z"});
    let batch = json!([record(1, "calls", 1), record("", "a b", -1), future]);
    let invalid_fields = ["[1].id", "[1].meter", "[1].quantity", "[2].at"];
    server.post(&route, batch).await.expect_invalid(&invalid_fields);

    let fractional = json!({"id": "1", "meter": "calls", "quantity": 1.5});
    server.post(&route, fractional).await.expect_invalid(&["quantity"]);

    let too_many = json!(vec![record(1, "calls", 1); 1001]);
    server.post(&route, too_many).await.expect_invalid(&["items"]);

    let same_id_twice = json!([record(1, "calls", 1), record(1, "calls", 2)]);
    server.post(&route, same_id_twice).await.expect_error(409, "usage_mismatch");

    assert_eq!(server.get_ok(&route).await["items"], json!([]));
}

#[tokio::test]
async fn rejected_usage_is_sent_again_at_the_next_periodic_check() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    server.post(&acme.route("/usage"), record(1, "seats", 99)).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(unsent_statuses(&server, &acme).await, ["refused"]);
    stripe.state().books.meters.push("seats");
    let_time_pass(&server, TimeDelta::days(1)).await;
    assert_eq!(stripe.state().books.metered("seats"), 99);
}

#[tokio::test]
async fn usage_that_is_reported_during_offboarding_is_still_sent() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    wait_for_sync(&server, &acme).await;
    server.delete(&acme.route("")).await.expect(202);
    wait_until("the cancellation", async || {
        server.get_ok(&acme.route("/billing")).await["cancelled_at"].is_string()
    })
    .await;

    server.post(&acme.route("/usage"), record(1, "calls", 77)).await.expect(202);
    wait_until("the usage", async || stripe.state().books.metered("calls") == 77).await;
}

#[tokio::test]
async fn usage_is_not_sent_to_a_meter_that_does_not_sum_its_events() {
    let (server, stripe) = start_with_stripe().await;
    stripe.state().books.meters.push(fake::books::GAUGE);
    let acme = server.onboard("Acme", "pro").await;
    server.wait_for_jobs().await;
    server.post(&acme.route("/usage"), record(1, fake::books::GAUGE, 9)).await.expect(202);
    server.wait_for_jobs().await;
    assert_eq!(unsent_statuses(&server, &acme).await, ["refused"]);
    assert_eq!(stripe.requests(METER_EVENT).len(), 0);
}
