//! Tests of moving a tenant's rows between placements while the application writes.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;

use super::*;

/// The SQLSTATE of a write to a placement that the tenant has left.
const WRITE_BLOCKED: &str = "TN001";

/// Writes orders as a service with a cached lookup does: after an error it looks the database up
/// again. Records the id of each order that committed.
async fn write_until(
    done: &Cell<bool>,
    api: &ApiClient,
    tenant: &Tenant,
    isolation: &str,
    committed: &RefCell<Vec<i64>>,
) {
    while !done.get() {
        let Ok(mut db) = connect(&database_url(api, tenant).await, tenant).await else { continue };
        let writing = async {
            while !done.get() {
                execute(&mut db, &format!("BEGIN ISOLATION LEVEL {isolation}; SELECT 1")).await?;
                let id = insert_order(&mut db, tenant).await?;
                let line = format!(
                    "INSERT INTO \"Order lines\" (tenant_id, order_id) VALUES ('{}', {id})",
                    tenant.id
                );
                execute(&mut db, &format!("{line}; SELECT pg_sleep(0.01); COMMIT")).await?;
                committed.borrow_mut().push(id);
            }
            Ok::<_, sqlx::Error>(())
        };
        writing.await.ok();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_hundred_thousand_rows_move_to_a_silo_and_back_without_losing_a_commit() {
    let server = server_with(SCHEMA, "").await;
    let acme = server.onboard("Acme", "pool").await;
    let other = server.onboard("Other", "pool").await;
    let seed = include_str!("many_orders.sql").replace(":tenant", &format!("'{}'", acme.id));
    let digest = r#"SELECT sum(hashtext(o::text || l::text))::bigint
                    FROM orders o JOIN "Order lines" l ON order_id = o.id WHERE o.id <= 50000"#;
    let mut db = connect_as(&server, &acme).await;
    execute(&mut db, &seed).await.unwrap();
    let seeded = query_number(&mut db, digest).await.unwrap();

    let done = Cell::new(false);
    let acme_orders = RefCell::default();
    let other_orders = RefCell::default();
    let writers = [
        (&acme, "READ COMMITTED", &acme_orders),
        (&acme, "REPEATABLE READ", &acme_orders),
        (&other, "READ COMMITTED", &other_orders),
    ];
    let writing = join_all(
        writers.map(|(tenant, isolation, log)| write_until(&done, &server, tenant, isolation, log)),
    );
    let moving = async {
        let wait_for_more_writes = async || {
            let count = acme_orders.borrow().len();
            wait_until("more writes", async || acme_orders.borrow().len() > count + 20).await;
        };
        for tier in ["silo", "pool"] {
            wait_for_more_writes().await;
            server.change_tier(&acme, tier, "completed").await;
        }
        wait_for_more_writes().await;
        done.set(true);
    };
    tokio::join!(writing, moving);

    assert_eq!(query_number(&mut db, digest).await.unwrap(), seeded);
    for (tenant, mut committed) in [(&acme, acme_orders.take()), (&other, other_orders.take())] {
        let sql = "SELECT order_id FROM \"Order lines\" WHERE order_id > 50000 AND touched = 1
                   ORDER BY 1";
        let found: Vec<i64> = sqlx::query_scalar(sql)
            .fetch_all(&mut connect_as(&server, tenant).await)
            .await
            .unwrap();
        assert!(!committed.is_empty(), "{} wrote nothing during the moves", tenant.slug);
        committed.sort_unstable();
        assert_eq!(found, committed);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn the_old_copy_rejects_writes_even_from_a_transaction_with_an_old_snapshot() {
    let server = server_with(SCHEMA, "").await;
    let acme = server.onboard("Acme", "pool").await;
    let other = server.onboard("Other", "pool").await;
    let mut open = connect_as(&server, &acme).await;
    let mut snapshot = connect_as(&server, &acme).await;
    execute(&mut snapshot, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await.unwrap();
    execute(&mut open, "BEGIN").await.unwrap();
    insert_order(&mut open, &acme).await.unwrap();

    server.post(&acme.route("/tier-change"), json!({"tier": "bridge"})).await.expect(202);

    // The move waits for Acme's open transaction. Other tenants can write meanwhile.
    let mut other_db = connect_as(&server, &other).await;
    let waiting = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
                   WHERE NOT granted AND datname = current_database()";
    wait_until("the write block to wait for the open transaction", async || {
        query_number(&mut other_db, waiting).await.unwrap() == 1
    })
    .await;
    insert_order(&mut other_db, &other).await.unwrap();
    execute(&mut open, "COMMIT").await.unwrap();
    server.wait_for_status(&acme.route("/tier-change"), "completed").await;

    for stale in [&mut open, &mut snapshot] {
        assert_eq!(sqlstate(insert_order(stale, &acme).await.unwrap_err()), WRITE_BLOCKED);
    }
    assert_eq!(
        query_number(&mut connect_as(&server, &acme).await, "SELECT count(*) FROM orders")
            .await
            .unwrap(),
        1
    );

    let mut pool = superuser(database_url(&server, &other).await.rsplit('/').next().unwrap()).await;
    assert_eq!(query_number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 2);
    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::days(7));
    server.wait_for_jobs().await;
    assert_eq!(query_number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 1);
    assert_eq!(sqlstate(insert_order(&mut open, &acme).await.unwrap_err()), WRITE_BLOCKED);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_table_that_cannot_move_is_named_and_a_move_that_fails_changes_nothing() {
    let shared_tables = "shared_tables = ['countries']";
    let server =
        server_with(&format!("{SCHEMA} CREATE TABLE countries (name text)"), shared_tables).await;
    server.site.edit_config(shared_tables, "");
    let server = server.restart(async |site| site).await;
    let acme = server.onboard("Acme", "silo").await;
    let other = server.onboard("Other", "pool").await;
    let plan = async |server: &TestServer| {
        let plan = server
            .post(&acme.route("/tier-change"), json!({"tier": "pool", "dry_run": true}))
            .await;
        plan.expect(200)["resources"][0]["obstacles"].to_string()
    };
    assert_contains(plan(&server).await, "the table countries has no tenant_id column");

    server
        .site
        .edit_config("migrations = 'shop'", "migrations = 'shop'\nshared_tables = ['countries']");
    let server = server.restart(async |site| site).await;

    let mut silo = connect_as(&server, &acme).await;
    let mut pool = connect_as(&server, &other).await;
    insert_order(&mut silo, &acme).await.unwrap();
    insert_order(&mut pool, &other).await.unwrap();
    assert_contains(
        plan(&server).await,
        "the table orders has 1 rows whose unique (id) another tenant has",
    );

    // The plan does not check indexes on expressions, so this conflict appears only during the
    // move.
    execute(&mut silo, "UPDATE orders SET id = 7").await.unwrap();
    server
        .site
        .write("shop/0002_unique.sql", "CREATE UNIQUE INDEX one_each ON orders (lower(item))");
    let rollout = start_rollout(&server, json!({"resource": "shop"})).await;
    server.wait_for_status(&rollout, "completed").await;
    assert_eq!(plan(&server).await, "[]");
    assert_contains(
        text(&server.change_tier(&acme, "pool", "rolled_back").await["error"]),
        "one_each",
    );
    execute(&mut silo, "UPDATE orders SET item = 'jam'").await.unwrap();
    assert_eq!(query_number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 1);

    server.change_tier(&acme, "pool", "completed").await;
    assert_eq!(
        query_number(&mut connect_as(&server, &acme).await, "SELECT id FROM orders").await.unwrap(),
        7
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn partitioned_tables_are_isolated_and_move() {
    let schema = include_str!("partitioned.sql");
    let server = server_with(schema, "").await;
    let acme = server.onboard("Acme", "pool").await;
    let other = server.onboard("Other", "pool").await;
    let mut db = connect_as(&server, &acme).await;
    for _ in 0..3 {
        insert_order(&mut db, &acme).await.unwrap();
    }
    assert_eq!(
        query_number(&mut connect_as(&server, &other).await, "SELECT count(*) FROM late")
            .await
            .unwrap(),
        0
    );

    server.change_tier(&acme, "silo", "completed").await;
    let mut silo = connect_as(&server, &acme).await;
    assert_eq!(insert_order(&mut silo, &acme).await.unwrap(), 4);
    assert_eq!(query_number(&mut silo, "SELECT count(*) FROM late").await.unwrap(), 3);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn nothing_is_left_behind_or_exposed_by_an_unusual_schema() {
    let more = include_str!("unusual_objects.sql");
    let server =
        server_with(&format!("{SCHEMA} {more}"), "shared_tables = ['settings', 'notes']").await;
    let acme = server.onboard("Acme", "pool").await;
    // A migration with this foreign key would be rejected, but the pool of an older installation
    // may have one.
    let mut owner = superuser(database_url(&server, &acme).await.rsplit('/').next().unwrap()).await;
    execute(&mut owner, "ALTER TABLE notes ADD FOREIGN KEY (order_id) REFERENCES orders")
        .await
        .unwrap();
    let mut pool = connect_as(&server, &acme).await;
    assert_eq!(sqlstate(execute(&mut pool, "TABLE report").await.unwrap_err()), "42501");

    execute(&mut pool, &format!("INSERT INTO settings VALUES ('{}')", acme.id)).await.unwrap();
    let blocked =
        server.post(&acme.route("/tier-change"), json!({"tier": "silo"})).await.expect(409);
    assert_contains(text(&blocked["detail"]), "the table files has an oid column");
    assert_contains(
        text(&blocked["detail"]),
        "the table notes has no tenant_id column, but refers to",
    );

    server.site.write("shop/0002_tidy.sql", "DROP TABLE files, notes");
    let rollout = start_rollout(&server, json!({"resource": "shop"})).await;
    server.wait_for_status(&rollout, "completed").await;
    server.change_tier(&acme, "silo", "completed").await;
    assert_eq!(
        query_number(&mut connect_as(&server, &acme).await, "SELECT count(*) FROM settings")
            .await
            .unwrap(),
        1
    );

    let in_one_statement = format!(
        "RESET app.tenant_id; INSERT INTO settings SELECT set_config('app.tenant_id', '{}',
         true)::uuid",
        acme.id
    );
    assert_eq!(sqlstate(execute(&mut pool, &in_one_statement).await.unwrap_err()), WRITE_BLOCKED);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn an_enable_always_trigger_does_not_fire_during_a_move_and_stays_enabled() {
    let always = "ALTER TABLE \"Order lines\" ENABLE ALWAYS TRIGGER touch";
    let server = server_with(&format!("{SCHEMA} {always}"), "").await;
    let acme = server.onboard("Acme", "pool").await;
    let mut db = connect_as(&server, &acme).await;
    let id = insert_order(&mut db, &acme).await.unwrap();
    let line = format!("(tenant_id, order_id) VALUES ('{}', {id})", acme.id);
    execute(&mut db, &format!("INSERT INTO \"Order lines\" {line}")).await.unwrap();

    for tier in ["silo", "pool"] {
        server.change_tier(&acme, tier, "completed").await;
        let mut db = connect_as(&server, &acme).await;
        let touches = "SELECT sum(touched) FROM \"Order lines\"";
        let kept = "SELECT count(*) FROM pg_trigger WHERE tgname = 'touch' AND tgenabled = 'A'";
        for sql in [touches, kept] {
            assert_eq!(query_number(&mut db, sql).await.unwrap(), 1, "{tier}: {sql}");
        }
    }
}
