//! The `sqlite` driver moves a tenant's rows between the pool and a silo.

use crate::harness::*;
use crate::provisioning::sqlite_driver::{file_of, query};

const SCHEMA: &str = "
    CREATE TABLE lines (
        id INTEGER PRIMARY KEY AUTOINCREMENT, tenant_id TEXT, order_id REFERENCES orders, body BLOB,
        size AS (length(body)));
    CREATE TABLE history (tenant_id TEXT, line);
    CREATE TRIGGER noted AFTER INSERT ON lines BEGIN INSERT INTO history VALUES (NEW.tenant_id,
    NEW.id); END;";

async fn plane_with(migration: &str, settings: &str) -> Plane {
    let site = Site::new().await;
    site.write("orders/0002_more.sql", migration);
    site.edit_config("migrations = \"orders\"", &format!("migrations = 'orders'\n{settings}"));
    Plane::on(site).await
}

async fn add(file: &str, tenant: &Tenant, key: i64) -> sqlx::Result<i64> {
    let id = &tenant.id;
    let sql = format!(
        "INSERT INTO orders VALUES ({key}, '{id}', 'tea');
         INSERT INTO lines (id, tenant_id, order_id, body) VALUES ({key}, '{id}', {key}, x'00ff');
         SELECT sum(size) / 2 FROM lines JOIN history ON line = id WHERE lines.tenant_id = '{id}'"
    );
    query(file, &sql).await
}

#[tokio::test]
async fn rows_move_to_a_silo_and_back_and_the_old_place_stays_fenced() {
    let plane = plane_with(SCHEMA, "").await;
    let (acme, other) =
        (plane.onboard("Acme", "basic").await, plane.onboard("Other", "basic").await);
    let pool = file_of(&plane, &acme).await;
    add(&pool, &acme, 1).await.unwrap();
    add(&pool, &other, 2).await.unwrap();

    plane.change_tier(&acme, "premium", "completed").await;
    let silo = file_of(&plane, &acme).await;
    assert_eq!(query(&silo, "SELECT seq FROM sqlite_sequence").await.unwrap(), 2);
    assert_eq!(add(&silo, &acme, 3).await.unwrap(), 2);
    assert_has(add(&pool, &acme, 4).await.unwrap_err().to_string(), "look its resource up again");
    assert_eq!(add(&pool, &other, 5).await.unwrap(), 2);
    assert_eq!(query(&pool, "SELECT sum(id) FROM orders").await.unwrap(), 8);
    plane.advance(TimeDelta::days(7));
    plane.settle().await;
    assert_eq!(query(&pool, "SELECT sum(id) FROM orders").await.unwrap(), 7);

    plane.change_tier(&acme, "basic", "completed").await;
    assert_eq!((add(&pool, &acme, 6).await.unwrap(), add(&pool, &other, 7).await.unwrap()), (3, 3));
    plane.settle().await;
    plane.advance(TimeDelta::days(7));
    plane.settle().await;
    assert_eq!(plane.site.files("data/resources/orders"), ["pool.db"]);
}

#[tokio::test]
async fn a_table_that_cannot_move_is_named_in_the_plan_and_stops_the_change() {
    let tables = format!("{SCHEMA} CREATE TABLE countries (name); CREATE TABLE notes (body);");
    let plane = plane_with(&tables, "shared_tables = ['countries', 'notes']").await;
    plane.site.edit_config(", 'notes']", "]");
    let plane = plane.restart(async |site| site).await;
    let acme = plane.onboard("Acme", "basic").await;
    let planned = plane.cli(&["tenant", "set-tier", "acme", "premium", "--dry-run"]).await.exits(1);
    assert_has(&planned.stderr, "orders: the table notes has no tenant_id column");
    assert!(!planned.stderr.contains("countries"));
    plane
        .post(&acme.at("/tier-change"), json!({"tier": "premium"}))
        .await
        .refused(409, "tier_change_blocked");
}

#[tokio::test]
async fn rows_that_would_collide_or_be_lost_in_the_pool_stop_the_change() {
    let plane = plane_with(SCHEMA, "").await;
    let (acme, other) =
        (plane.onboard("Acme", "premium").await, plane.onboard("Other", "basic").await);
    let silo = file_of(&plane, &acme).await;
    add(&silo, &acme, 1).await.unwrap();
    add(&file_of(&plane, &other).await, &other, 1).await.unwrap();
    query(&silo, "INSERT INTO history VALUES (NULL, 9); SELECT 1").await.unwrap();
    let plan = plane
        .post(&acme.at("/tier-change"), json!({"tier": "basic", "dry_run": true}))
        .await
        .expect(200);
    assert_eq!(plan["possible"], false);
    assert_has(
        plan.to_string(),
        "the table orders has 1 rows whose unique (id) another tenant has",
    );
    assert_has(
        plan.to_string(),
        "the table history has 1 rows whose tenant_id is not this tenant's",
    );
}
