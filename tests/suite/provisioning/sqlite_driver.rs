//! The `sqlite` driver, on real files.

use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use crate::harness::api::new_tenant;
use crate::harness::faults::{Fault, Faults};
use crate::harness::*;

/// Runs SQL whose last statement gives a number.
pub async fn query(file: &str, sql: &str) -> sqlx::Result<i64> {
    let mut db = SqliteConnection::connect(&format!("sqlite:{file}")).await?;
    let rows = sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&mut db).await;
    db.close().await?;
    Ok(rows?[0])
}

/// A migration that first counts to this many millions.
pub fn slow_migration(millions: u32) -> String {
    format!(
        "CREATE TABLE slow AS
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {millions}000000)
         SELECT max(i), NULL AS tenant_id FROM n"
    )
}

pub async fn file_of(plane: &Plane, tenant: &Tenant) -> String {
    let resources =
        plane.read(&format!("/resources?name=orders&role=current&tenant_id={}", tenant.id)).await;
    text(&resources["items"][0]["outputs"]["path"]).to_owned()
}

#[tokio::test]
async fn pooled_tenants_share_a_file_and_siloed_ones_have_their_own() {
    let plane = Plane::start().await;
    let mut files = Vec::new();
    for (name, tier) in [("A", "basic"), ("B", "basic"), ("C", "premium"), ("D", "premium")] {
        let file = file_of(&plane, &plane.onboard(name, tier).await).await;
        assert_eq!(query(&file, "SELECT count(*) FROM orders").await.unwrap(), 0);
        files.push(file);
    }
    files.dedup();
    assert_eq!((files.len(), plane.site.files("data/resources/orders").len()), (3, 3));
    let registry = plane.read("/resources").await;
    assert_eq!(each(&registry, "placement"), ["pool", "pool", "pool", "silo", "silo"]);
    assert_eq!(each(&registry, "version"), ["1"; 5]);
}

#[tokio::test]
async fn a_broken_migration_is_named_and_can_be_mended_without_a_restart() {
    let plane = Plane::start().await;
    plane.site.write("orders/0002_notes.sql", "CREATE TABLE notes (id); CREATE TABEL oops (id);");
    let acme = plane.create(new_tenant("Acme", "premium")).await;
    let failed = plane.onboarding_is(&acme, "failed").await;
    assert_has(text(&failed["error"]), r#"orders: 0002_notes.sql: near "TABEL": syntax error"#);
    assert_eq!(plane.site.inbox().all().len(), 0);

    let utf16 = "\u{feff}CREATE TABLE notes (id);\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    plane.site.write("orders/0002_notes.sql", utf16.collect::<Vec<_>>());
    plane.act(&acme.at("/onboarding/retry")).await.expect(202);
    assert_eq!(plane.onboarding_is(&acme, "completed").await["steps"][1]["attempts"], 2);
    assert_eq!(
        query(&file_of(&plane, &acme).await, "SELECT count(*) FROM notes").await.unwrap(),
        0
    );
}

#[tokio::test]
async fn a_muddled_migrations_folder_is_explained() {
    let plane = Plane::start().await;
    for (file, content, cause) in [
        ("1_again.sql", &b"SELECT 1"[..], "have the same number"),
        ("notes.sql", b"SELECT 1", "notes.sql: must be named like 0001_name.sql"),
        ("0002_latin.sql", b"SELECT 1;\n-- caf\xe9", "0002_latin.sql: line 2 is not UTF-8"),
    ] {
        plane.site.write(&format!("orders/{file}"), content);
        let tenant = plane.create(new_tenant(file, "premium")).await;
        assert_has(text(&plane.onboarding_is(&tenant, "failed").await["error"]), cause);
        std::fs::remove_file(plane.site.path(&format!("orders/{file}"))).unwrap();
    }
}

#[tokio::test]
async fn a_file_that_is_not_ours_is_neither_adopted_nor_removed() {
    let faults = Faults::default();
    let plane = Plane::with_hooks(Site::new().await, faults.hooks()).await;
    faults.plant("TENANT_PROVISIONED", Fault::Before);
    let acme = plane.create(new_tenant("Acme", "premium")).await;
    plane.onboarding_is(&acme, "failed").await;
    let relative = format!("data/resources/orders/{}.db", acme.id);
    plane.site.write(&relative, "");
    let file = plane.site.path(&relative).display().to_string();
    query(&file, "CREATE TABLE theirs AS SELECT 7 AS n; SELECT 1").await.unwrap();

    faults.clear();
    plane.act(&acme.at("/onboarding/retry")).await.expect(202);
    let failed = plane.onboarding_is(&acme, "failed").await;
    assert_has(text(&failed["error"]), "was not made for this resource");
    plane.act(&acme.at("/onboarding/rollback")).await.expect(202);
    plane.onboarding_is(&acme, "rolled_back").await;
    assert_eq!(query(&file, "SELECT n FROM theirs").await.unwrap(), 7);
}

#[tokio::test]
async fn leaving_a_pool_removes_only_that_tenants_rows() {
    let faults = Faults::default();
    let plane = Plane::with_hooks(Site::new().await, faults.hooks()).await;
    let stays = plane.onboard("Stays", "basic").await;
    faults.plant("USER_CREATED", Fault::Before);
    let leaves = plane.create(new_tenant("Leaves", "basic")).await;
    plane.onboarding_is(&leaves, "failed").await;
    let pool = file_of(&plane, &stays).await;
    let rows = format!("(1, '{}', 'tea'), (2, '{}', 'jam')", stays.id, leaves.id);
    query(&pool, &format!("INSERT INTO orders VALUES {rows}; SELECT 1")).await.unwrap();

    plane.act(&leaves.at("/onboarding/rollback")).await.expect(202);
    plane.onboarding_is(&leaves, "rolled_back").await;
    assert_eq!(query(&pool, "SELECT sum(id) FROM orders").await.unwrap(), 1);
}

#[tokio::test]
async fn a_pool_that_bootstrap_has_not_made_is_made_once_for_the_tenants_that_wait() {
    let added = "[resources.notes]\ndriver = 'sqlite'\n[tiers.new]\nresources = { notes = 'pool' }";
    let plane = Plane::start().await.restart(async |site| site.with(added)).await;
    let names = ["A", "B", "C", "D", "E", "F"];
    futures_util::future::join_all(names.map(|name| plane.onboard(name, "new"))).await;
    assert_eq!(plane.count("resources WHERE tenant_id IS NULL AND name = 'notes'").await, 1);
    assert_eq!(plane.site.files("data/resources/notes"), ["pool.db"]);
}
