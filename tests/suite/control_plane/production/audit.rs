//! Tests of the audit log's export and retention.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use super::*;
use crate::harness::receiver::WebhookReceiver;

#[tokio::test]
async fn events_are_kept_past_their_retention_until_the_collector_has_accepted_them() {
    let collector = WebhookReceiver::start().await;
    collector.respond_with(|_| (503, json!({})));
    let site = Site::new().await.with_config("[audit.export_headers]\nauthorization = 'Bearer it'");
    let server = TestServer::start_on(
        site.set("audit.export_url", &collector.url).set("audit.retention", "7d"),
    )
    .await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    server.relying_party().await.sign_in(&acme.admin, &[]).await;
    let tried = "outbox WHERE lane = 'audit' AND last_error LIKE '%answered 503%'";
    wait_until("a failed export", async || server.count_rows(tried).await > 0).await;

    let server = server.restart(async |site| site).await;
    let recorded = server.get_ok("/events?limit=1000").await;
    assert!(field_values(&recorded, "type").contains(&"tenant.activated"));
    server.advance_clock(TimeDelta::days(8));
    server.app.sweep().await.unwrap();
    assert_eq!(server.get_ok("/events?limit=1000").await, recorded);
    assert!(server.count_rows("outbox WHERE lane = 'audit'").await <= 2);

    // The collector recovers, but accepts at most three events in a batch.
    let exported = Arc::<Mutex<BTreeSet<String>>>::default();
    let shared = exported.clone();
    collector.respond_with(move |batch| {
        let ids = field_values(batch, "id");
        if ids.len() > 3 {
            return (413, json!({}));
        }
        shared.lock().unwrap().extend(ids.into_iter().map(str::to_owned));
        (200, json!({}))
    });
    let all_sent =
        async || (server.count_rows("events WHERE NOT exported").await == 0).then_some(());
    eventually("the export", all_sent).await;
    assert_eq!(
        *exported.lock().unwrap(),
        field_values(&recorded, "id").into_iter().map(str::to_owned).collect()
    );
    assert!(collector.all().iter().all(|sent| sent.headers["authorization"] == "Bearer it"));

    server.post_empty(&acme.route("/suspend")).await.expect(200);
    eventually("the export", all_sent).await;
    server.app.sweep().await.unwrap();
    assert_eq!(field_values(&server.get_ok("/events").await, "type"), ["tenant.suspended"]);
}

#[tokio::test]
async fn events_are_deleted_only_if_a_retention_is_set() {
    let server = TestServer::start().await;
    server.onboard("Acme", "basic").await;
    server.wait_for_jobs().await;
    let before = server.count_rows("events").await;
    assert!(before > 0);

    server.advance_clock(TimeDelta::days(31));
    server.app.sweep().await.unwrap();
    assert_eq!(server.count_rows("events").await, before);
    let server = server.restart(async |site| site.set("audit.retention", "30d")).await;
    server.app.sweep().await.unwrap();
    assert_eq!(server.count_rows("events").await, 0);
}
