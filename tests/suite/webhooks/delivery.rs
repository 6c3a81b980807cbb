//! Outgoing webhooks.

use crate::harness::receiver::WebhookReceiver;
use crate::harness::*;

/// Gives its route and secret.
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
async fn every_event_arrives_signed_at_the_webhooks_that_want_it() {
    let server = TestServer::start().await;
    let (all, some) = (WebhookReceiver::start().await, WebhookReceiver::start().await);
    let (route, secret) = subscribe(&server, &all, &[]).await;
    let (_, other_secret) = subscribe(&server, &some, &["tenant.activated", "billing.*"]).await;
    let acme = server.onboard("Acme", "premium").await;
    server.wait_for_jobs().await;

    let own =
        all.of_type("").into_iter().filter(|request| request.body["data"]["tenant_id"] == acme.id);
    let mut heard: Vec<_> = own.map(|request| text(&request.body["type"]).to_owned()).collect();
    let mut happened = server.event_types(&acme).await;
    heard.sort();
    happened.sort();
    assert_eq!(heard, happened);
    assert!(
        all.of_type("")
            .iter()
            .all(|r| r.is_signed_with(&secret) && !r.is_signed_with(&other_secret))
    );
    assert_eq!((some.of_type("").len(), some.of_type("tenant.").len()), (2, 1));
    assert_eq!(server.get_ok(&route).await.get("secret"), None);
    assert_eq!(server.tables_containing(&secret).await, [""; 0]);
}

#[tokio::test]
async fn a_delivery_is_retried_for_days_logged_and_can_be_replayed() {
    let server = TestServer::start().await;
    let receiver = WebhookReceiver::start().await;
    receiver.respond_with(|_| (500, json!("boom")));
    let (route, _) = subscribe(&server, &receiver, &["tenant.activated"]).await;
    server.onboard("Acme", "basic").await;
    for attempts in 1..=13 {
        let rests = format!("outbox WHERE lease_token IS NULL AND attempts >= {attempts}");
        let is_logged = async || {
            let is_over = server.count_rows("webhook_deliveries WHERE status = 'failed'").await;
            (server.count_rows(&rests).await + is_over > 0).then_some(())
        };
        eventually("another attempt", is_logged).await;
        server.advance_clock(TimeDelta::days(1));
    }
    let failed =
        server.get_ok(&format!("{route}/deliveries?status=failed")).await["items"][0].take();
    assert_eq!(field_values(&failed["attempts"], "error"), ["it answered 500: \"boom\""; 13]);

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
async fn gone_disables_a_webhook_until_an_admin_enables_it() {
    let server = TestServer::start().await;
    let receiver = WebhookReceiver::start().await;
    receiver.respond_with(|_| (410, Value::Null));
    let (route, _) = subscribe(&server, &receiver, &["tenant.created"]).await;
    for name in ["One", "Two"] {
        server.onboard(name, "basic").await;
        server.wait_for_jobs().await;
    }
    assert_eq!(
        (receiver.of_type("").len(), &server.get_ok(&route).await["enabled"]),
        (1, &json!(false))
    );
    server.patch(&route, json!({"enabled": true})).await.expect(200);
    server.onboard("Three", "basic").await;
    assert_eq!(receiver.wait_for("", 2).await[1].body["data"]["slug"], "three");
}

#[tokio::test]
async fn wrong_settings_are_named() {
    let server = TestServer::start().await;
    server.post("/webhooks", json!({})).await.expect_invalid(&["url"]);
    let wrong = json!({"url": "ftp://x.test", "events": ["Tenant Created"], "secret": "short"});
    server.post("/webhooks", wrong).await.expect_invalid(&["url", "events", "secret"]);
}
