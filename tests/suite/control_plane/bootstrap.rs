//! Tests of `tenantry init`, `bootstrap`, `serve` and `dev`, run as an operator runs them.

use std::os::unix::fs::PermissionsExt;

use futures_util::future::join_all;
use rustix::process::Signal;

use crate::harness::process::CommandOutput;
use crate::harness::*;

async fn bootstrap(site: &Site, options: &[&str]) -> CommandOutput {
    site.run(&[&["bootstrap", "--admin-email", ADMIN, "--json"], options].concat()).await
}

#[tokio::test]
async fn a_dry_run_lists_what_the_first_run_does_and_a_second_run_does_nothing() {
    let site = Site::empty().await;
    site.run(&["init"]).await.expect_exit(0);
    assert_contains(site.run(&["init"]).await.expect_exit(1).stderr, "exists already");
    let planned = bootstrap(&site, &["--dry-run"]).await.json();
    assert_contains(
        site.run(&["serve"]).await.expect_exit(1).stderr,
        "run `tenantry bootstrap --admin-email",
    );
    assert_eq!(site.files(""), ["orders", "tenantry.toml"]);
    assert_eq!(planned.get("api_client"), None);
    assert_eq!(planned.get("admin_invitation_url"), None);

    let first = bootstrap(&site, &[]).await.json();
    assert_eq!(first["changes"], planned["changes"]);
    for created in
        ["migration", "master key", "signing key", "system admin", "client app", "pool orders"]
    {
        assert_contains(first["changes"].to_string(), created);
    }

    assert!(first["api_client"]["client_secret"].is_string());
    assert!(first["admin_invitation_url"].is_string());
    assert_eq!(
        site.path("data/master.key").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );

    let url = "http://127.0.0.1:8080";
    let no_changes = json!({"issuer": url, "console_url": format!("{url}/console"), "changes": []});
    assert_eq!(bootstrap(&site, &[]).await.json(), no_changes);
    assert_eq!(bootstrap(&site, &["--dry-run"]).await.json(), no_changes);
}

#[tokio::test]
async fn concurrent_bootstraps_create_everything_only_once() {
    let site = Site::new().await;
    let runs = join_all((0..4).map(|_| bootstrap(&site, &[]))).await;
    let reports: Vec<_> = runs.into_iter().map(CommandOutput::json).collect();
    let clients: Vec<_> = reports.iter().filter_map(|report| report.get("api_client")).collect();
    let links: Vec<_> =
        reports.iter().filter_map(|report| report.get("admin_invitation_url")).collect();
    assert_eq!(clients.len(), 1);
    assert_eq!(links.len(), 1);

    let _server = site.serve(&[]).await;
    let api =
        ApiClient::for_client(&site.url(), "tenantry-api", text(&clients[0]["client_secret"]), "");
    assert_eq!(field_values(&api.get_ok("/resources").await, "status"), ["ready"]);

    let keys =
        ApiResponse::fetch(http().get(format!("{}/oauth/jwks", site.url()))).await.expect(200);
    assert_eq!(field_values(&keys["keys"], "alg"), ["ES256", "RS256"]);
    Browser::new().open(text(links[0])).await.expect(200, "Set up your admin account");
}

#[tokio::test]
async fn a_changed_config_is_applied_and_a_dry_run_does_not_apply_it() {
    let site = Site::new().await;
    bootstrap(&site, &[]).await.expect_exit(0);
    site.edit_config("[clients.spa]", "[clients.mobile]");
    site.edit_config("service-secret", "another-secret");
    site.write("orders/0002_notes.sql", "CREATE TABLE notes (id, tenant_id)");
    let mut server = site.serve(&[]).await;
    server.stop(Signal::TERM).await;
    assert_contains(server.log(), "run `tenantry bootstrap` to create the client mobile");

    let changes = json!([
        "create the client mobile",
        "update the client service",
        "remove the client spa and its refresh tokens",
        "update the pool orders from version 1 to 2",
    ]);
    assert_eq!(bootstrap(&site, &["--dry-run"]).await.json()["changes"], changes);
    assert_eq!(bootstrap(&site, &[]).await.json()["changes"], changes);
    assert_eq!(bootstrap(&site, &[]).await.json()["changes"], json!([]));
}

#[tokio::test]
async fn bootstrap_prints_the_new_secrets_even_if_a_pool_fails() {
    let site = Site::new().await;
    site.write("orders/0002_broken.sql", "nonsense");
    let failed = bootstrap(&site, &[]).await.expect_exit(1);
    assert_contains(failed.stderr, "cannot make the pool orders: 0002_broken.sql");
    assert_contains(failed.stdout, "client_secret");

    site.write("orders/0002_broken.sql", "CREATE TABLE notes (id, tenant_id)");
    assert_eq!(
        bootstrap(&site, &[]).await.json()["changes"],
        json!(["create the pool orders at version 2"])
    );
}

#[tokio::test]
async fn a_wrong_or_missing_master_key_is_refused() {
    let site = Site::new().await;
    bootstrap(&site, &[]).await.expect_exit(0);
    site.write("data/master.key", "k".repeat(40));
    assert_contains(
        site.run(&["serve"]).await.expect_exit(1).stderr,
        "not the one that this database",
    );
    assert_contains(
        bootstrap(&site, &[]).await.expect_exit(1).stderr,
        "not the one that this database",
    );

    std::fs::remove_file(site.path("data/master.key")).unwrap();
    assert_contains(bootstrap(&site, &[]).await.expect_exit(1).stderr, "master.key is missing");
    assert!(!site.path("data/master.key").exists());
}

#[tokio::test]
async fn a_schema_from_a_newer_release_is_refused() {
    let server = TestServer::start().await;
    let sql = "INSERT INTO schema_migrations VALUES (999, $1)";
    server.db().write::<()>(sql, &[&server.hooks.clock.now()]).await.unwrap();
    assert_contains(
        server.site.run(&["serve"]).await.expect_exit(1).stderr,
        "run a newer Tenantry",
    );
    assert_contains(
        bootstrap(&server.site, &[]).await.expect_exit(1).stderr,
        "run a newer Tenantry",
    );
}

#[tokio::test]
async fn a_lost_password_or_api_secret_can_be_replaced() {
    let server = TestServer::start().await;
    let mut earlier = server.sign_in_to_console().await;
    let link = server.site.run(&["admin", "recover", ADMIN]).await.expect_exit(0).stdout;
    let mut admin = Browser::new();
    admin
        .open(link.trim())
        .await
        .submit(&[("password", "too short")])
        .await
        .expect(422, "at least 12");
    admin.submit(&[("password", "a wholly new password")]).await.expect(200, "No tenants yet");
    earlier.open("/console").await.sign_in(ADMIN).await.expect(422, "not correct");

    let report = bootstrap(&server.site, &["--new-api-secret"]).await.json();
    assert_eq!(report.get("admin_invitation_url"), None);
    assert_contains(
        server.cli(&["tenant", "list"]).await.expect_exit(1).stderr,
        "refused TENANTRY_CLIENT_ID",
    );
    let secret = text(&report["api_client"]["client_secret"]);
    ApiClient::for_client(&server.url, "tenantry-api", secret, "").get_ok("/tenants").await;
}

#[tokio::test]
async fn dev_prints_a_working_link_at_each_start_and_serves_only_loopback() {
    let site = Site::empty().await;
    let (mut server, first) = site.dev(&[]).await;
    assert_contains(server.log(), &format!("http://127.0.0.1:{}/console", site.port));
    assert!(server.stop(Signal::INT).await.success());

    let (_server, second) = site.dev(&[]).await;
    let mut admin = Browser::new();
    admin.open(&first).await.expect(410, "expired");
    admin.open(&second).await.submit(&[("password", PASSWORD)]).await.expect(200, "No tenants yet");
    assert_eq!(
        admin.open("/").await.texts("a[href='/console'], a[href='/inbox'], a[href='/demo']").len(),
        6
    );

    // A request for another host, as in DNS rebinding, must not see the inbox.
    let rebound = http().get(admin.url.join("/inbox").unwrap()).header("host", "evil.test");
    assert_eq!(ApiResponse::fetch(rebound).await.status, 303);
    assert_contains(
        site.run(&["dev", "--listen", "0.0.0.0:1"]).await.expect_exit(2).stderr,
        "loopback only",
    );
}

#[tokio::test]
async fn a_real_installation_has_no_dev_pages_and_dev_refuses_it() {
    let server = TestServer::start().await;
    for route in ["/inbox", "/demo"] {
        ApiResponse::fetch(http().get(format!("{}{route}", server.url))).await.expect(404);
    }
    let dev = server.site.run(&["dev", "--data-dir", "data", "--listen", "127.0.0.1:0"]).await;
    assert_contains(dev.expect_exit(1).stderr, "belongs to a real installation");
}

#[tokio::test]
async fn bootstrap_notices_a_pool_that_is_missing_or_does_not_match_its_migrations() {
    let site = Site::new().await;
    site.write("orders/0005_five.sql", "CREATE TABLE five (id, tenant_id)");
    bootstrap(&site, &[]).await.expect_exit(0);
    site.write("orders/0003_three.sql", "CREATE TABLE three (id, tenant_id)");
    assert_contains(
        bootstrap(&site, &["--dry-run"]).await.expect_exit(1).stderr,
        "0003_three.sql is numbered below 5",
    );

    site.write("orders/0005_five.sql", "CREATE TABLE six (id, tenant_id)");
    assert_contains(bootstrap(&site, &[]).await.expect_exit(1).stderr, "0005_five.sql was edited");
    std::fs::remove_dir_all(site.path("data/resources")).unwrap();
    assert_contains(
        bootstrap(&site, &[]).await.expect_exit(1).stderr,
        "the pool orders: it is gone",
    );
}
