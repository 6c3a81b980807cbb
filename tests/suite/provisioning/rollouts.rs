//! Tests of rollouts, which update every tenant's resource to a new version in waves.
//!
//! These tests use scripts. `postgres_driver` has a rollout over fifty real databases.

use crate::harness::sqlite::{database_file, query};
use crate::harness::*;

/// A server with `size` tenants, `t1` to `tN`, each with its own `stack`. There is a pool too.
async fn server_with_silos(size: usize) -> TestServer {
    let site = Site::new().await.with_config("[tiers.own]\nresources = { stack = 'silo' }");
    let server = TestServer::start_on(
        site.with_config("[tiers.shared]\nresources = { stack = 'pool' }")
            .with_script("stack", "", ""),
    )
    .await;
    for number in 1..=size {
        server.onboard(&format!("T{number}"), "own").await;
    }
    server.site.write("calls", "");
    server
}

/// Starts a rollout, and returns its API route.
pub async fn start_rollout(server: &TestServer, settings: Value) -> String {
    format!("/rollouts/{}", text(&server.post("/rollouts", settings).await.expect(202)["id"]))
}

#[tokio::test]
async fn a_rollout_starts_with_a_canary_ends_with_the_pool_and_can_be_paused() {
    let server = server_with_silos(5).await;

    // Each update blocks until the test creates the file `go` followed by the tenant's slug.
    server.site.script("stack", r#"if when update; then wait_for "go$TENANTRY_TENANT_SLUG"; fi"#);
    let route =
        start_rollout(&server, json!({"resource": "stack", "version": "2.0", "concurrency": 2}))
            .await;
    server
        .post("/rollouts", json!({"resource": "stack"}))
        .await
        .expect_error(409, "rollout_running");
    server.site.wait_for_call("stack update silo t1").await;

    // A tenant that onboards during the rollout gets the new version at once.
    let meanwhile = server.onboard("Meanwhile", "own").await;
    assert_eq!(
        field_values(&server.get_ok(&meanwhile.route("/resources")).await, "version"),
        ["2.0"]
    );
    let updates = || server.site.calls().iter().filter(|call| call.contains("update")).count();
    assert_eq!(updates(), 1);

    server.site.write("got1", "");
    wait_until("the second wave", async || updates() == 3).await;
    assert_eq!(
        server.cli(&["rollout", "pause", "stack", "--json"]).await.json()["status"],
        "paused"
    );

    for name in ["got2", "got3", "got4", "got5", "go"] {
        server.site.write(name, "");
    }
    server.wait_for_jobs().await;
    let paused = server.get_ok(&route).await;
    assert_eq!(updates(), 3);
    assert_eq!(paused["updated"], 3);
    assert_eq!(paused["total"], 6);

    let done = server.cli(&["rollout", "resume", "stack", "--wait", "--json"]).await.json();
    assert_eq!(text(&done["status"]), "completed");
    assert_eq!(done["wave"], 4);
    assert_eq!(updates(), 6);
    assert_eq!(server.site.calls().last().unwrap(), "stack update pool");
    assert_eq!(field_values(&server.get_ok("/resources?name=stack").await, "version"), ["2.0"; 7]);
}

#[tokio::test]
async fn a_rollout_stops_when_the_canary_fails_or_failures_exceed_the_limit() {
    let server = server_with_silos(6).await;
    let fails_for = |slugs: &str| {
        server
            .site
            .script("stack", &format!("case $TENANTRY_TENANT_SLUG in {slugs}) exit 1;; esac"))
    };
    fails_for("t1");
    let route = start_rollout(
        &server,
        json!({"resource": "stack", "version": 2, "concurrency": 1, "max_failures": 1}),
    )
    .await;
    assert_eq!(server.wait_for_status(&route, "failed").await["updated"], 0);

    fails_for("t2 | t4");
    let stopped = server.cli(&["rollout", "resume", "stack", "--wait"]).await.expect_exit(1);
    assert_contains(stopped.stderr, "2 failed, such as that of the tenant");
    assert_eq!(
        field_values(&server.get_ok("/resources?placement=silo").await, "version"),
        ["2", "1", "2", "1", "1", "1"]
    );

    // A rollout back to the old version also covers the resources whose update failed halfway.
    fails_for("none");
    let back = start_rollout(&server, json!({"resource": "stack", "version": "1"})).await;
    assert_eq!(server.wait_for_status(&back, "completed").await["updated"], 4);
    assert_eq!(server.get_ok(&route).await["status"], "superseded");
    server.post_empty(&format!("{route}/resume")).await.expect_error(409, "rollout_over");
}

#[tokio::test]
async fn a_rollout_waits_for_a_tier_change_and_then_updates_the_new_placement() {
    let server = server_with_silos(0).await;
    let acme = server.onboard("Acme", "shared").await;
    server.site.script("stack", "if when move; then wait_for go; fi");
    server.post(&acme.route("/tier-change"), json!({"tier": "own"})).await.expect(202);
    server.site.wait_for_call("stack move silo acme").await;
    let route = start_rollout(&server, json!({"resource": "stack", "version": "2"})).await;
    wait_until("the pool's wave", async || server.get_ok(&route).await["updated"] == 1).await;
    assert!(!server.site.calls().contains(&"stack update silo acme".to_owned()));

    server.site.write("go", "");
    server.wait_for_status(&route, "completed").await;
    assert_eq!(field_values(&server.get_ok(&acme.route("/resources")).await, "version"), ["2"]);
}

#[tokio::test]
async fn a_rollout_migrates_databases_to_the_latest_version() {
    let server = TestServer::start().await;
    let pooled = server.onboard("A", "basic").await;
    let siloed = server.onboard("B", "premium").await;
    server.site.write("orders/0002_note.sql", "ALTER TABLE orders ADD note TEXT");
    let blocked = server.post(&pooled.route("/tier-change"), json!({"tier": "premium"})).await;
    assert_contains(
        text(&blocked.expect_error(409, "tier_change_blocked")["detail"]),
        "rollout start orders",
    );
    server.post("/rollouts", json!({"resource": "order"})).await.expect_invalid(&["resource"]);
    let wrong = json!({"resource": "orders", "version": "3", "concurrency": 0});
    server.post("/rollouts", wrong).await.expect_invalid(&["version", "concurrency"]);

    server.cli(&["rollout", "start", "orders", "--version", "0002", "--wait"]).await.expect_exit(0);
    for tenant in [pooled, siloed] {
        assert_eq!(
            field_values(&server.get_ok(&tenant.route("/resources")).await, "version"),
            ["2"]
        );
        let file = database_file(&server, &tenant).await;
        query(&file, "SELECT count(note) FROM orders").await.unwrap();
    }
}
