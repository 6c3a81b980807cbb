//! Tests of outgoing webhooks: signatures, event filters, retries and replays.

use crate::harness::receiver::WebhookReceiver;
use crate::harness::*;

/// Creates a webhook, and returns its API route and its signing secret.
async fn subscribe(
    server: &TestServer,
    receiver: &WebhookReceiver,
    events: &[&str],
) -> (String, String) {
    let webhook =
        server.post("/webhooks", json!({"url": receiver.url, "events": events})).await.expect(201);
    (format!("/webhooks/{}", text(&webhook["id"])), text(&webhook["secret"]).to_owned())
}

#[tokio::test]
async fn each_webhook_receives_the_events_it_subscribed_to_with_a_valid_signature() {
    let server = TestServer::start().await;
    let all_events = WebhookReceiver::start().await;
    let some_events = WebhookReceiver::start().await;
    let (route, secret) = subscribe(&server, &all_events, &[]).await;
    let (_, other_secret) =
        subscribe(&server, &some_events, &["tenant.activated", "billing.*"]).await;
    let acme = server.onboard("Acme", "premium").await;
    server.wait_for_jobs().await;

    let about_acme = all_events
        .of_type("")
        .into_iter()
        .filter(|request| request.body["data"]["tenant_id"] == acme.id);
    let mut delivered: Vec<_> =
        about_acme.map(|request| text(&request.body["type"]).to_owned()).collect();
    let mut recorded = server.event_types(&acme).await;
    delivered.sort();
    recorded.sort();
    assert!(recorded.contains(&"tenant.activated".to_owned()), "{recorded:?}");
    assert_eq!(delivered, recorded);
    assert!(
        all_events.of_type("").iter().all(
            |request| request.is_signed_with(&secret) && !request.is_signed_with(&other_secret)
        )
    );
    assert_eq!(some_events.of_type("").len(), 2);
    assert_eq!(some_events.of_type("tenant.").len(), 1);

    // The secret is shown only once, and is stored encrypted.
    assert_eq!(server.get_ok(&route).await.get("secret"), None);
    assert_empty(&server.tables_containing(&secret).await);
}

#[tokio::test]
async fn a_delivery_is_retried_for_days_logged_and_can_be_replayed() {
    let server = TestServer::start().await;
    let receiver = WebhookReceiver::start().await;
    receiver.respond_with(|_| (500, json!("boom")));
    let (route, _) = subscribe(&server, &receiver, &["tenant.activated"]).await;
    server.onboard("Acme", "basic").await;

    for attempts in 1..=13 {
        let waiting_for_retry =
            format!("outbox WHERE lease_token IS NULL AND attempts >= {attempts}");
        let is_logged = async || {
            let failed_deliveries =
                server.count_rows("webhook_deliveries WHERE status = 'failed'").await;
            (server.count_rows(&waiting_for_retry).await + failed_deliveries > 0).then_some(())
        };
        eventually("another attempt", is_logged).await;
        server.advance_clock(TimeDelta::days(1));
    }

    let failed =
        server.get_ok(&format!("{route}/deliveries?status=failed")).await["items"][0].take();
    assert_eq!(field_values(&failed["attempts"], "error"), ["it answered 500: \"boom\""; 13]);

    // Once the receiver works again, an admin replays the delivery. It keeps its id.
    receiver.respond_with(|_| (204, Value::Null));
    server
        .post_empty(&format!("{route}/deliveries/{}/replay", text(&failed["id"])))
        .await
        .expect(202);
    let requests = receiver.wait_for("", 14).await;
    assert!(
        requests.iter().all(|request| request.headers["webhook-id"] == text(&failed["event_id"]))
    );

    server.wait_for_jobs().await;
    assert_eq!(
        field_values(&server.get_ok(&format!("{route}/deliveries")).await, "status"),
        ["delivered"]
    );
}

#[tokio::test]
async fn a_410_response_disables_a_webhook_until_an_admin_enables_it() {
    let server = TestServer::start().await;
    let receiver = WebhookReceiver::start().await;
    receiver.respond_with(|_| (410, Value::Null));
    let (route, _) = subscribe(&server, &receiver, &["tenant.created"]).await;
    for name in ["One", "Two"] {
        server.onboard(name, "basic").await;
        server.wait_for_jobs().await;
    }

    assert_eq!(receiver.of_type("").len(), 1);
    assert_eq!(server.get_ok(&route).await["enabled"], false);
    server.patch(&route, json!({"enabled": true})).await.expect(200);
    server.onboard("Three", "basic").await;
    assert_eq!(receiver.wait_for("", 2).await[1].body["data"]["slug"], "three");
}

#[tokio::test]
async fn invalid_webhook_settings_are_reported_by_field() {
    let server = TestServer::start().await;
    server.post("/webhooks", json!({})).await.expect_invalid(&["url"]);
    let wrong = json!({"url": "ftp://x.test", "events": ["Tenant Created"], "secret": "short"});
    server.post("/webhooks", wrong).await.expect_invalid(&["url", "events", "secret"]);
}
