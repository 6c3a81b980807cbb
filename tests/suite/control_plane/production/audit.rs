//! The audit log's export and retention.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use super::*;
use crate::harness::receiver::Receiver;

#[tokio::test]
async fn events_wait_for_the_collector_and_outlast_their_retention_until_it_has_them() {
    let collector = Receiver::start().await;
    collector.answer(|_| (503, json!({})));
    let site = Site::new().await.with("[audit.export_headers]\nauthorization = 'Bearer it'");
    let plane =
        Plane::on(site.set("audit.export_url", &collector.url).set("audit.retention", "7d")).await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    plane.application().await.sign_in(&acme.admin, &[]).await;
    let tried = "outbox WHERE lane = 'audit' AND last_error LIKE '%answered 503%'";
    eventually("a failed export", async || (plane.count(tried).await > 0).then_some(())).await;

    let plane = plane.restart(async |site| site).await;
    let recorded = plane.read("/events?limit=1000").await;
    plane.advance(TimeDelta::days(8));
    plane.app.sweep().await.unwrap();
    assert_eq!(plane.read("/events?limit=1000").await, recorded);
    assert!(plane.count("outbox WHERE lane = 'audit'").await <= 2);

    let taken = Arc::<Mutex<BTreeSet<String>>>::default();
    let own = taken.clone();
    collector.answer(move |batch| match each(batch, "id") {
        ids if ids.len() > 3 => (413, json!({})),
        ids => {
            own.lock().unwrap().extend(ids.into_iter().map(str::to_owned));
            (200, json!({}))
        }
    });
    let all_sent = async || (plane.count("events WHERE NOT exported").await == 0).then_some(());
    eventually("the export", all_sent).await;
    assert_eq!(
        *taken.lock().unwrap(),
        each(&recorded, "id").into_iter().map(str::to_owned).collect()
    );
    assert!(collector.all().iter().all(|sent| sent.headers["authorization"] == "Bearer it"));

    plane.act(&acme.at("/suspend")).await.expect(200);
    eventually("the export", all_sent).await;
    plane.app.sweep().await.unwrap();
    assert_eq!(each(&plane.read("/events").await, "type"), ["tenant.suspended"]);
}

#[tokio::test]
async fn without_a_retention_events_stay_and_with_one_they_go() {
    let plane = Plane::start().await;
    plane.onboard("Acme", "basic").await;
    plane.settle().await;
    let before = plane.count("events").await;
    plane.advance(TimeDelta::days(31));
    plane.app.sweep().await.unwrap();
    assert_eq!(plane.count("events").await, before);
    let plane = plane.restart(async |site| site.set("audit.retention", "30d")).await;
    plane.app.sweep().await.unwrap();
    assert_eq!(plane.count("events").await, 0);
}
