//! Tests that the `sqlite` driver moves a tenant's rows between the pool and a silo.

use crate::harness::sqlite::{database_file, query};
use crate::harness::*;

/// Has a foreign key, an autoincrement key, a generated column and a trigger.
const SCHEMA: &str = include_str!("sqlite_moves.sql");

/// A server whose `orders` resource has a second migration and more config lines.
async fn server_with(migration: &str, settings: &str) -> TestServer {
    let site = Site::new().await;
    site.write("orders/0002_more.sql", migration);
    site.edit_config("migrations = \"orders\"", &format!("migrations = 'orders'\n{settings}"));
    TestServer::start_on(site).await
}

/// Inserts an order with one line, and returns how many lines the tenant now has in this file.
async fn add_order(file: &str, tenant: &Tenant, key: i64) -> sqlx::Result<i64> {
    let id = &tenant.id;
    let sql = format!(
        "INSERT INTO orders VALUES ({key}, '{id}', 'tea');
         INSERT INTO lines (id, tenant_id, order_id, body) VALUES ({key}, '{id}', {key}, x'00ff');
         SELECT sum(size) / 2 FROM lines JOIN history ON line = id WHERE lines.tenant_id = '{id}'"
    );
    query(file, &sql).await
}

#[tokio::test]
async fn rows_move_to_a_silo_and_back_and_the_old_copy_rejects_writes() {
    let server = server_with(SCHEMA, "").await;
    let acme = server.onboard("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
    let pool = database_file(&server, &acme).await;
    add_order(&pool, &acme, 1).await.unwrap();
    add_order(&pool, &other, 2).await.unwrap();

    server.change_tier(&acme, "premium", "completed").await;
    let silo = database_file(&server, &acme).await;
    assert_eq!(query(&silo, "SELECT seq FROM sqlite_sequence").await.unwrap(), 2);
    assert_eq!(add_order(&silo, &acme, 3).await.unwrap(), 2);
    assert_contains(
        add_order(&pool, &acme, 4).await.unwrap_err().to_string(),
        "look its resource up again",
    );
    assert_eq!(add_order(&pool, &other, 5).await.unwrap(), 2);

    // Acme's old row stays in the pool for seven days, and is then deleted.
    assert_eq!(query(&pool, "SELECT sum(id) FROM orders").await.unwrap(), 8);
    server.advance_clock(TimeDelta::days(7));
    server.wait_for_jobs().await;
    assert_eq!(query(&pool, "SELECT sum(id) FROM orders").await.unwrap(), 7);

    server.change_tier(&acme, "basic", "completed").await;
    assert_eq!(add_order(&pool, &acme, 6).await.unwrap(), 3);
    assert_eq!(add_order(&pool, &other, 7).await.unwrap(), 3);
    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::days(7));
    server.wait_for_jobs().await;
    assert_eq!(server.site.files("data/resources/orders"), ["pool.db"]);
}

#[tokio::test]
async fn a_table_that_cannot_move_is_named_in_the_plan_and_blocks_the_tier_change() {
    let tables = format!("{SCHEMA} CREATE TABLE countries (name); CREATE TABLE notes (body);");
    let server = server_with(&tables, "shared_tables = ['countries', 'notes']").await;
    server.site.edit_config(", 'notes']", "]");
    let server = server.restart(async |site| site).await;
    let acme = server.onboard("Acme", "basic").await;
    let planned =
        server.cli(&["tenant", "set-tier", "acme", "premium", "--dry-run"]).await.expect_exit(1);
    assert_contains(&planned.stderr, "orders: the table notes has no tenant_id column");
    assert!(!planned.stderr.contains("countries"));
    server
        .post(&acme.route("/tier-change"), json!({"tier": "premium"}))
        .await
        .expect_error(409, "tier_change_blocked");
}

#[tokio::test]
async fn rows_that_would_collide_or_be_lost_in_the_pool_block_the_tier_change() {
    let server = server_with(SCHEMA, "").await;
    let acme = server.onboard("Acme", "premium").await;
    let other = server.onboard("Other", "basic").await;
    let silo = database_file(&server, &acme).await;
    add_order(&silo, &acme, 1).await.unwrap();
    add_order(&database_file(&server, &other).await, &other, 1).await.unwrap();
    query(&silo, "INSERT INTO history VALUES (NULL, 9); SELECT 1").await.unwrap();
    let plan = server
        .post(&acme.route("/tier-change"), json!({"tier": "basic", "dry_run": true}))
        .await
        .expect(200);
    assert_eq!(plan["possible"], false);
    assert_contains(
        plan.to_string(),
        "the table orders has 1 rows whose unique (id) another tenant has",
    );
    assert_contains(
        plan.to_string(),
        "the table history has 1 rows whose tenant_id is not this tenant's",
    );
}
