//! Rollouts, with scripts. `postgres_driver` has one over fifty databases.

use crate::harness::*;

async fn fleet(size: usize) -> Plane {
    let site = Site::new().await.with("[tiers.own]\nresources = { stack = 'silo' }");
    let plane = Plane::on(
        site.with("[tiers.shared]\nresources = { stack = 'pool' }").with_script("stack", "", ""),
    )
    .await;
    for number in 1..=size {
        plane.onboard(&format!("T{number}"), "own").await;
    }
    plane.site.write("calls", "");
    plane
}

pub async fn start(plane: &Plane, settings: Value) -> String {
    format!("/rollouts/{}", text(&plane.post("/rollouts", settings).await.expect(202)["id"]))
}

#[tokio::test]
async fn waves_begin_with_a_canary_end_with_the_pool_and_can_be_paused() {
    let plane = fleet(5).await;
    plane.site.script("stack", r#"if when update; then wait_for "go$TENANTRY_TENANT_SLUG"; fi"#);
    let route =
        start(&plane, json!({"resource": "stack", "version": "2.0", "concurrency": 2})).await;
    plane.post("/rollouts", json!({"resource": "stack"})).await.refused(409, "rollout_running");
    plane.site.until_called("stack update silo t1").await;
    let meanwhile = plane.onboard("Meanwhile", "own").await;
    assert_eq!(each(&plane.read(&meanwhile.at("/resources")).await, "version"), ["2.0"]);
    let updates = || plane.site.calls().iter().filter(|call| call.contains("update")).count();
    assert_eq!(updates(), 1);

    plane.site.write("got1", "");
    eventually("the second wave", async || (updates() == 3).then_some(())).await;
    assert_eq!(
        plane.cli(&["rollout", "pause", "stack", "--json"]).await.json()["status"],
        "paused"
    );
    for name in ["got2", "got3", "got4", "got5", "go"] {
        plane.site.write(name, "");
    }
    plane.settle().await;
    let paused = plane.read(&route).await;
    assert_eq!((updates(), &paused["updated"], &paused["total"]), (3, &json!(3), &json!(6)));

    let done = plane.cli(&["rollout", "resume", "stack", "--wait", "--json"]).await.json();
    assert_eq!((text(&done["status"]), &done["wave"], updates()), ("completed", &json!(4), 6));
    assert_eq!(plane.site.calls().last().unwrap(), "stack update pool");
    assert_eq!(each(&plane.read("/resources?name=stack").await, "version"), ["2.0"; 7]);
}

#[tokio::test]
async fn failures_stop_it_at_the_threshold_and_in_the_canary_at_once() {
    let plane = fleet(6).await;
    let fails_for = |slugs: &str| {
        plane.site.script("stack", &format!("case $TENANTRY_TENANT_SLUG in {slugs}) exit 1;; esac"))
    };
    fails_for("t1");
    let route = start(
        &plane,
        json!({"resource": "stack", "version": 2, "concurrency": 1, "max_failures": 1}),
    )
    .await;
    assert_eq!(plane.reaches(&route, "failed").await["updated"], 0);

    fails_for("t2 | t4");
    let stopped = plane.cli(&["rollout", "resume", "stack", "--wait"]).await.exits(1);
    assert_has(stopped.stderr, "2 failed, such as that of the tenant");
    assert_eq!(
        each(&plane.read("/resources?placement=silo").await, "version"),
        ["2", "1", "2", "1", "1", "1"]
    );

    // Going back to the old version also visits those that failed halfway.
    fails_for("none");
    let back = start(&plane, json!({"resource": "stack", "version": "1"})).await;
    assert_eq!(plane.reaches(&back, "completed").await["updated"], 4);
    assert_eq!(plane.read(&route).await["status"], "superseded");
    plane.act(&format!("{route}/resume")).await.refused(409, "rollout_over");
}

#[tokio::test]
async fn a_rollout_waits_for_a_tier_change_and_then_updates_the_new_place() {
    let plane = fleet(0).await;
    let acme = plane.onboard("Acme", "shared").await;
    plane.site.script("stack", "if when move; then wait_for go; fi");
    plane.post(&acme.at("/tier-change"), json!({"tier": "own"})).await.expect(202);
    plane.site.until_called("stack move silo acme").await;
    let route = start(&plane, json!({"resource": "stack", "version": "2"})).await;
    eventually("the pool's wave", async || {
        (plane.read(&route).await["updated"] == 1).then_some(())
    })
    .await;
    assert!(!plane.site.calls().contains(&"stack update silo acme".to_owned()));
    plane.site.write("go", "");
    plane.reaches(&route, "completed").await;
    assert_eq!(each(&plane.read(&acme.at("/resources")).await, "version"), ["2"]);
}

#[tokio::test]
async fn a_database_goes_to_its_last_migration() {
    let plane = Plane::start().await;
    let (pooled, siloed) = (plane.onboard("A", "basic").await, plane.onboard("B", "premium").await);
    plane.site.write("orders/0002_note.sql", "ALTER TABLE orders ADD note TEXT");
    let blocked = plane.post(&pooled.at("/tier-change"), json!({"tier": "premium"})).await;
    assert_has(
        text(&blocked.refused(409, "tier_change_blocked")["detail"]),
        "rollout start orders",
    );
    plane.post("/rollouts", json!({"resource": "order"})).await.invalid(&["resource"]);
    let wrong = json!({"resource": "orders", "version": "3", "concurrency": 0});
    plane.post("/rollouts", wrong).await.invalid(&["version", "concurrency"]);

    plane.cli(&["rollout", "start", "orders", "--version", "0002", "--wait"]).await.exits(0);
    for tenant in [pooled, siloed] {
        assert_eq!(each(&plane.read(&tenant.at("/resources")).await, "version"), ["2"]);
        let file = crate::provisioning::sqlite_driver::file_of(&plane, &tenant).await;
        crate::provisioning::sqlite_driver::query(&file, "SELECT count(note) FROM orders").await.unwrap();
    }
}
