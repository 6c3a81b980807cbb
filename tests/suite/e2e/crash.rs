//! Tests that kill or stop the real process in the middle of its work.

use std::time::Duration;

use rustix::process::Signal;

use crate::harness::api::new_tenant;
use crate::harness::sqlite::{query, slow_migration};
use crate::harness::*;

/// Starts an onboarding, and returns while its silo's second migration is running.
async fn begin_slow_onboarding(site: &Site, api: &ApiClient, millions: u32) -> (Tenant, String) {
    site.write("orders/0002_slow.sql", slow_migration(millions));
    let acme = api.start_onboarding(new_tenant("Acme", "premium")).await;
    let file = site.path(&format!("data/resources/orders/{}.db", acme.id)).display().to_string();
    let sql = "SELECT count(*) FROM tenantry_migrations";
    eventually("the first migration", async || query(&file, sql).await.ok().filter(|n| *n >= 1))
        .await;
    (acme, file)
}

#[tokio::test]
async fn a_tenant_activates_soon_after_a_sigkill_in_mid_onboarding() {
    let mut site = Site::new().await;
    let api = site.bootstrap().await;
    let mut server = site.serve(&[]).await;
    let (acme, file) = begin_slow_onboarding(&site, &api, 1_000_000).await;
    assert_eq!(api.get_ok(&acme.route("/onboarding")).await["status"], "running");
    server.stop(Signal::KILL).await;

    site.write("orders/0002_slow.sql", slow_migration(0));
    let _server = site.serve(&[]).await;
    eventually_within(Duration::from_secs(15), "the tenant to activate", async || {
        (api.get_ok(&acme.route("")).await["status"] == "active").then_some(())
    })
    .await;
    assert_eq!(query(&file, "SELECT count(*) FROM tenantry_migrations").await.unwrap(), 2);
    assert_eq!(field_values(&api.get_ok(&acme.route("/resources")).await, "status"), ["ready"]);
    assert_eq!(field_values(&api.get_ok(&acme.route("/users")).await, "email"), [&acme.admin]);
    site.inbox().take(&acme.admin).await;
}

#[tokio::test]
async fn sigterm_lets_a_running_job_finish() {
    let mut site = Site::new().await;
    let api = site.bootstrap().await;
    let mut server = site.serve(&[]).await;
    let (acme, file) = begin_slow_onboarding(&site, &api, 2).await;
    assert!(server.stop(Signal::TERM).await.success(), "{}", server.log());
    assert_eq!(query(&file, "SELECT count(*) FROM tenantry_migrations").await.unwrap(), 2);

    let _server = site.serve(&[]).await;
    api.wait_for_onboarding(&acme, "completed").await;
}

#[tokio::test]
async fn an_api_node_leaves_jobs_to_a_worker_node() {
    let mut site = Site::new().await;
    let api = site.bootstrap().await;
    let api_node = site.serve(&["--only", "api"]).await;
    let request = api.request(reqwest::Method::POST, "/tenants").header("x-request-id", "trace-me");
    let acme = api.send(request.json(&new_tenant("Acme", "basic"))).await.expect(202);
    let id = text(&acme["id"]);
    assert_contains(api_node.log(), &format!("request_id=\"trace-me\" tenant_id={id}"));

    site.port = site::free_port();
    let worker_url = format!("127.0.0.1:{}", site.port);
    let site = site.set("server.listen", &worker_url);
    let _worker = site.serve(&["--only", "worker"]).await;
    api.wait_for_status(&format!("/tenants/{id}/onboarding"), "completed").await;
    let events = api.get_ok(&format!("/events?tenant_id={id}")).await;
    assert!(field_values(&events, "type").contains(&"tenant.activated"), "{events}");
    assert!(
        field_values(&events, "request_id").iter().all(|request| *request == "trace-me"),
        "{events}"
    );

    for (route, status) in [("readyz", 200), ("healthz", 200), ("login", 404)] {
        ApiResponse::fetch(http().get(format!("http://{worker_url}/{route}"))).await.expect(status);
    }
}
