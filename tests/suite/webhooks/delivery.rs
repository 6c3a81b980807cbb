//! Outgoing webhooks.

use crate::harness::receiver::Receiver;
use crate::harness::*;

/// Gives its route and secret.
async fn subscribe(plane: &Plane, receiver: &Receiver, events: &[&str]) -> (String, String) {
    let webhook =
        plane.post("/webhooks", json!({"url": receiver.url, "events": events})).await.expect(201);
    (format!("/webhooks/{}", text(&webhook["id"])), text(&webhook["secret"]).to_owned())
}

#[tokio::test]
async fn every_event_arrives_signed_at_the_webhooks_that_want_it() {
    let plane = Plane::start().await;
    let (all, some) = (Receiver::start().await, Receiver::start().await);
    let (route, secret) = subscribe(&plane, &all, &[]).await;
    let (_, other_secret) = subscribe(&plane, &some, &["tenant.activated", "billing.*"]).await;
    let acme = plane.onboard("Acme", "premium").await;
    plane.settle().await;

    let own =
        all.of_type("").into_iter().filter(|request| request.body["data"]["tenant_id"] == acme.id);
    let mut heard: Vec<_> = own.map(|request| text(&request.body["type"]).to_owned()).collect();
    let mut happened = plane.events_of(&acme).await;
    heard.sort();
    happened.sort();
    assert_eq!(heard, happened);
    assert!(
        all.of_type("")
            .iter()
            .all(|r| r.is_signed_with(&secret) && !r.is_signed_with(&other_secret))
    );
    assert_eq!((some.of_type("").len(), some.of_type("tenant.").len()), (2, 1));
    assert_eq!(plane.read(&route).await.get("secret"), None);
    assert_eq!(plane.tables_holding(&secret).await, [""; 0]);
}

#[tokio::test]
async fn a_delivery_is_retried_for_days_logged_and_can_be_replayed() {
    let plane = Plane::start().await;
    let receiver = Receiver::start().await;
    receiver.answer(|_| (500, json!("boom")));
    let (route, _) = subscribe(&plane, &receiver, &["tenant.activated"]).await;
    plane.onboard("Acme", "basic").await;
    for attempts in 1..=13 {
        let rests = format!("outbox WHERE lease_token IS NULL AND attempts >= {attempts}");
        let is_logged = async || {
            let is_over = plane.count("webhook_deliveries WHERE status = 'failed'").await;
            (plane.count(&rests).await + is_over > 0).then_some(())
        };
        eventually("another attempt", is_logged).await;
        plane.advance(TimeDelta::days(1));
    }
    let failed = plane.read(&format!("{route}/deliveries?status=failed")).await["items"][0].take();
    assert_eq!(each(&failed["attempts"], "error"), ["it answered 500: \"boom\""; 13]);

    receiver.answer(|_| (204, Value::Null));
    plane.act(&format!("{route}/deliveries/{}/replay", text(&failed["id"]))).await.expect(202);
    let requests = receiver.wait_for("", 14).await;
    assert!(
        requests.iter().all(|request| request.headers["webhook-id"] == text(&failed["event_id"]))
    );
    plane.settle().await;
    assert_eq!(each(&plane.read(&format!("{route}/deliveries")).await, "status"), ["delivered"]);
}

#[tokio::test]
async fn gone_disables_a_webhook_until_an_admin_enables_it() {
    let plane = Plane::start().await;
    let receiver = Receiver::start().await;
    receiver.answer(|_| (410, Value::Null));
    let (route, _) = subscribe(&plane, &receiver, &["tenant.created"]).await;
    for name in ["One", "Two"] {
        plane.onboard(name, "basic").await;
        plane.settle().await;
    }
    assert_eq!(
        (receiver.of_type("").len(), &plane.read(&route).await["enabled"]),
        (1, &json!(false))
    );
    plane.patch(&route, json!({"enabled": true})).await.expect(200);
    plane.onboard("Three", "basic").await;
    assert_eq!(receiver.wait_for("", 2).await[1].body["data"]["slug"], "three");
}

#[tokio::test]
async fn wrong_settings_are_named() {
    let plane = Plane::start().await;
    plane.post("/webhooks", json!({})).await.invalid(&["url"]);
    let wrong = json!({"url": "ftp://x.test", "events": ["Tenant Created"], "secret": "short"});
    plane.post("/webhooks", wrong).await.invalid(&["url", "events", "secret"]);
}
