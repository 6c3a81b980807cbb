//! Tests of the `sqlite` driver, with real files.

use crate::harness::api::new_tenant;
use crate::harness::faults::{Fault, Faults};
use crate::harness::sqlite::{database_file, query};
use crate::harness::*;

#[tokio::test]
async fn pooled_tenants_share_a_file_and_siloed_ones_have_their_own() {
    let server = TestServer::start().await;
    let mut files = Vec::new();
    for (name, tier) in [("A", "basic"), ("B", "basic"), ("C", "premium"), ("D", "premium")] {
        let file = database_file(&server, &server.onboard(name, tier).await).await;
        assert_eq!(query(&file, "SELECT count(*) FROM orders").await.unwrap(), 0);
        files.push(file);
    }

    files.dedup();
    assert_eq!(files.len(), 3);
    assert_eq!(server.site.files("data/resources/orders").len(), 3);
    let registry = server.get_ok("/resources").await;
    assert_eq!(field_values(&registry, "placement"), ["pool", "pool", "pool", "silo", "silo"]);
    assert_eq!(field_values(&registry, "version"), ["1"; 5]);
}

#[tokio::test]
async fn a_broken_migration_is_reported_and_can_be_fixed_without_a_restart() {
    let server = TestServer::start().await;
    server.site.write("orders/0002_notes.sql", "CREATE TABLE notes (id); CREATE TABEL oops (id);");
    let acme = server.start_onboarding(new_tenant("Acme", "premium")).await;
    let failed = server.wait_for_onboarding(&acme, "failed").await;
    assert_contains(
        text(&failed["error"]),
        r#"orders: 0002_notes.sql: near "TABEL": syntax error"#,
    );
    assert_eq!(server.site.inbox().all().len(), 0);

    // The fixed file is UTF-16 with a byte order mark, as some Windows editors write it.
    let utf16 = "\u{feff}CREATE TABLE notes (id);\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    server.site.write("orders/0002_notes.sql", utf16.collect::<Vec<_>>());
    server.post_empty(&acme.route("/onboarding/retry")).await.expect(202);
    assert_eq!(server.wait_for_onboarding(&acme, "completed").await["steps"][1]["attempts"], 2);
    assert_eq!(
        query(&database_file(&server, &acme).await, "SELECT count(*) FROM notes").await.unwrap(),
        0
    );
}

#[tokio::test]
async fn each_mistake_in_the_migrations_folder_is_explained() {
    let server = TestServer::start().await;
    for (file, content, cause) in [
        ("1_again.sql", &b"SELECT 1"[..], "have the same number"),
        ("notes.sql", b"SELECT 1", "notes.sql: must be named like 0001_name.sql"),
        ("0002_latin.sql", b"SELECT 1;\n-- caf\xe9", "0002_latin.sql: line 2 is not UTF-8"),
    ] {
        server.site.write(&format!("orders/{file}"), content);
        let tenant = server.start_onboarding(new_tenant(file, "premium")).await;
        assert_contains(text(&server.wait_for_onboarding(&tenant, "failed").await["error"]), cause);
        std::fs::remove_file(server.site.path(&format!("orders/{file}"))).unwrap();
    }
}

#[tokio::test]
async fn a_file_that_tenantry_did_not_create_is_neither_adopted_nor_deleted() {
    let faults = Faults::default();
    let server = TestServer::with_hooks(Site::new().await, faults.hooks()).await;
    faults.inject("TENANT_PROVISIONED", Fault::Before);
    let acme = server.start_onboarding(new_tenant("Acme", "premium")).await;
    server.wait_for_onboarding(&acme, "failed").await;
    let relative = format!("data/resources/orders/{}.db", acme.id);
    server.site.write(&relative, "");
    let file = server.site.path(&relative).display().to_string();
    query(&file, "CREATE TABLE theirs AS SELECT 7 AS n; SELECT 1").await.unwrap();

    faults.clear();
    server.post_empty(&acme.route("/onboarding/retry")).await.expect(202);
    let failed = server.wait_for_onboarding(&acme, "failed").await;
    assert_contains(text(&failed["error"]), "was not made for this resource");

    server.post_empty(&acme.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_onboarding(&acme, "rolled_back").await;
    assert_eq!(query(&file, "SELECT n FROM theirs").await.unwrap(), 7);
}

#[tokio::test]
async fn leaving_a_pool_removes_only_that_tenants_rows() {
    let faults = Faults::default();
    let server = TestServer::with_hooks(Site::new().await, faults.hooks()).await;
    let staying = server.onboard("Stays", "basic").await;
    faults.inject("USER_CREATED", Fault::Before);
    let leaving = server.start_onboarding(new_tenant("Leaves", "basic")).await;
    server.wait_for_onboarding(&leaving, "failed").await;
    let pool = database_file(&server, &staying).await;
    let rows = format!("(1, '{}', 'tea'), (2, '{}', 'jam')", staying.id, leaving.id);
    query(&pool, &format!("INSERT INTO orders VALUES {rows}; SELECT 1")).await.unwrap();

    server.post_empty(&leaving.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_onboarding(&leaving, "rolled_back").await;
    assert_eq!(query(&pool, "SELECT sum(id) FROM orders").await.unwrap(), 1);
}

#[tokio::test]
async fn a_pool_added_after_bootstrap_is_created_once_for_concurrent_onboardings() {
    let added = "[resources.notes]\ndriver = 'sqlite'\n[tiers.new]\nresources = { notes = 'pool' }";
    let server = TestServer::start().await.restart(async |site| site.with_config(added)).await;
    let names = ["A", "B", "C", "D", "E", "F"];
    futures_util::future::join_all(names.map(|name| server.onboard(name, "new"))).await;
    assert_eq!(server.count_rows("resources WHERE tenant_id IS NULL AND name = 'notes'").await, 1);
    assert_eq!(server.site.files("data/resources/notes"), ["pool.db"]);
}
