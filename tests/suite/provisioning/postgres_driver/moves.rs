//! Moving a tenant's rows between placements while the application writes.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;

use super::*;

const FENCED: &str = "TN001";

/// Writes as a service with a cached lookup does, and notes each order that committed.
async fn write_until(
    done: &Cell<bool>,
    api: &ApiClient,
    tenant: &Tenant,
    level: &str,
    committed: &RefCell<Vec<i64>>,
) {
    while !done.get() {
        let Ok(mut db) = connect(&url_of(api, tenant).await, tenant).await else { continue };
        let writing = async {
            while !done.get() {
                run(&mut db, &format!("BEGIN ISOLATION LEVEL {level}; SELECT 1")).await?;
                let id = order(&mut db, tenant).await?;
                let line = format!(
                    "INSERT INTO \"Order lines\" (tenant_id, order_id) VALUES ('{}', {id})",
                    tenant.id
                );
                run(&mut db, &format!("{line}; SELECT pg_sleep(0.01); COMMIT")).await?;
                committed.borrow_mut().push(id);
            }
            Ok::<_, sqlx::Error>(())
        };
        writing.await.ok();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_hundred_thousand_rows_go_to_a_silo_and_back_with_no_committed_row_lost() {
    let server = server_with(SCHEMA, "").await;
    let (acme, other) =
        (server.onboard("Acme", "pool").await, server.onboard("Other", "pool").await);
    let seed = format!(
        r#"INSERT INTO orders (tenant_id, item) SELECT '{0}', E'a\t"\\ ü\n' || n
         FROM generate_series(1, 50000) n;
           INSERT INTO "Order lines" (tenant_id, order_id, data) SELECT '{0}', id, to_jsonb(item)
           FROM orders;
           UPDATE orders SET best_line = id WHERE id <= 100"#,
        acme.id
    );
    let digest = r#"SELECT sum(hashtext(o::text || l::text))::bigint
                    FROM orders o JOIN "Order lines" l ON order_id = o.id WHERE o.id <= 50000"#;
    let mut db = enter(&server, &acme).await;
    run(&mut db, &seed).await.unwrap();
    let seeded = number(&mut db, digest).await.unwrap();

    let (done, ours, theirs) = (Cell::new(false), RefCell::default(), RefCell::default());
    let writers = [
        (&acme, "READ COMMITTED", &ours),
        (&acme, "REPEATABLE READ", &ours),
        (&other, "READ COMMITTED", &theirs),
    ];
    let writing = join_all(
        writers.map(|(tenant, level, log)| write_until(&done, &server, tenant, level, log)),
    );
    let moving = async {
        let writes_go_on = async || {
            let count = ours.borrow().len();
            eventually("more writes", async || (ours.borrow().len() > count + 20).then_some(()))
                .await;
        };
        for tier in ["silo", "pool"] {
            writes_go_on().await;
            server.change_tier(&acme, tier, "completed").await;
        }
        writes_go_on().await;
        done.set(true);
    };
    tokio::join!(writing, moving);

    assert_eq!(number(&mut db, digest).await.unwrap(), seeded);
    for (tenant, mut committed) in [(&acme, ours.take()), (&other, theirs.take())] {
        let sql = "SELECT order_id FROM \"Order lines\" WHERE order_id > 50000 AND touched = 1
                   ORDER BY 1";
        let found: Vec<i64> =
            sqlx::query_scalar(sql).fetch_all(&mut enter(&server, tenant).await).await.unwrap();
        committed.sort_unstable();
        assert_eq!(found, committed);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn the_old_place_stays_fenced_even_for_an_old_snapshot() {
    let server = server_with(SCHEMA, "").await;
    let (acme, other) =
        (server.onboard("Acme", "pool").await, server.onboard("Other", "pool").await);
    let (mut open, mut snapshot) = (enter(&server, &acme).await, enter(&server, &acme).await);
    run(&mut snapshot, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await.unwrap();
    run(&mut open, "BEGIN").await.unwrap();
    order(&mut open, &acme).await.unwrap();

    server.post(&acme.route("/tier-change"), json!({"tier": "bridge"})).await.expect(202);
    let mut bystander = enter(&server, &other).await;
    let waiting = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
                   WHERE NOT granted AND datname = current_database()";
    eventually("the fence to wait", async || {
        (number(&mut bystander, waiting).await.unwrap() == 1).then_some(())
    })
    .await;
    order(&mut bystander, &other).await.unwrap();
    run(&mut open, "COMMIT").await.unwrap();
    server.wait_for_status(&acme.route("/tier-change"), "completed").await;

    for stale in [&mut open, &mut snapshot] {
        assert_eq!(code(order(stale, &acme).await.unwrap_err()), FENCED);
    }
    assert_eq!(
        number(&mut enter(&server, &acme).await, "SELECT count(*) FROM orders").await.unwrap(),
        1
    );
    let mut pool = superuser(url_of(&server, &other).await.rsplit('/').next().unwrap()).await;
    assert_eq!(number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 2);
    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::days(7));
    server.wait_for_jobs().await;
    assert_eq!(number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 1);
    assert_eq!(code(order(&mut open, &acme).await.unwrap_err()), FENCED);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_table_that_cannot_move_is_named_and_a_move_that_fails_changes_nothing() {
    let listed = "shared_tables = ['countries']";
    let server = server_with(&format!("{SCHEMA} CREATE TABLE countries (name text)"), listed).await;
    server.site.edit_config(listed, "");
    let server = server.restart(async |site| site).await;
    let (acme, other) =
        (server.onboard("Acme", "silo").await, server.onboard("Other", "pool").await);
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

    let (mut silo, mut pool) = (enter(&server, &acme).await, enter(&server, &other).await);
    order(&mut silo, &acme).await.unwrap();
    order(&mut pool, &other).await.unwrap();
    assert_contains(
        plan(&server).await,
        "the table orders has 1 rows whose unique (id) another tenant has",
    );

    // No plan looks into an index on an expression.
    run(&mut silo, "UPDATE orders SET id = 7").await.unwrap();
    server
        .site
        .write("shop/0002_unique.sql", "CREATE UNIQUE INDEX one_each ON orders (lower(item))");
    server
        .wait_for_status(
            &crate::provisioning::rollouts::start(&server, json!({"resource": "shop"})).await,
            "completed",
        )
        .await;
    assert_eq!(plan(&server).await, "[]");
    assert_contains(
        text(&server.change_tier(&acme, "pool", "rolled_back").await["error"]),
        "one_each",
    );
    run(&mut silo, "UPDATE orders SET item = 'jam'").await.unwrap();
    assert_eq!(number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 1);

    server.change_tier(&acme, "pool", "completed").await;
    assert_eq!(number(&mut enter(&server, &acme).await, "SELECT id FROM orders").await.unwrap(), 7);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn partitioned_tables_are_isolated_and_move() {
    let schema =
        "CREATE TABLE orders (id bigserial, tenant_id uuid, item text) PARTITION BY RANGE (id);
                  CREATE TABLE early PARTITION OF orders FOR VALUES FROM (0) TO (2);
                  CREATE TABLE late PARTITION OF orders DEFAULT;";
    let server = server_with(schema, "").await;
    let (acme, other) =
        (server.onboard("Acme", "pool").await, server.onboard("Other", "pool").await);
    let mut db = enter(&server, &acme).await;
    for _ in 0..3 {
        order(&mut db, &acme).await.unwrap();
    }
    assert_eq!(
        number(&mut enter(&server, &other).await, "SELECT count(*) FROM late").await.unwrap(),
        0
    );
    server.change_tier(&acme, "silo", "completed").await;
    let mut silo = enter(&server, &acme).await;
    assert_eq!(order(&mut silo, &acme).await.unwrap(), 4);
    assert_eq!(number(&mut silo, "SELECT count(*) FROM late").await.unwrap(), 3);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn nothing_is_left_behind_or_exposed_by_an_unusual_schema() {
    let more = "CREATE TABLE settings (tenant_id uuid); CREATE TABLE files (tenant_id uuid,
                body oid);
                CREATE TABLE notes (order_id bigint);
                CREATE MATERIALIZED VIEW everyone AS TABLE orders; CREATE VIEW report
                AS TABLE everyone";
    let server =
        server_with(&format!("{SCHEMA} {more}"), "shared_tables = ['settings', 'notes']").await;
    let acme = server.onboard("Acme", "pool").await;
    // No migration could do this, but the pool of an older installation may have such a table.
    let mut owner = superuser(url_of(&server, &acme).await.rsplit('/').next().unwrap()).await;
    run(&mut owner, "ALTER TABLE notes ADD FOREIGN KEY (order_id) REFERENCES orders")
        .await
        .unwrap();
    let mut pool = enter(&server, &acme).await;
    assert_eq!(code(run(&mut pool, "TABLE report").await.unwrap_err()), "42501");
    run(&mut pool, &format!("INSERT INTO settings VALUES ('{}')", acme.id)).await.unwrap();
    let blocked =
        server.post(&acme.route("/tier-change"), json!({"tier": "silo"})).await.expect(409);
    assert_contains(text(&blocked["detail"]), "the table files has an oid column");
    assert_contains(
        text(&blocked["detail"]),
        "the table notes has no tenant_id column, but refers to",
    );

    server.site.write("shop/0002_tidy.sql", "DROP TABLE files, notes");
    server
        .wait_for_status(
            &crate::provisioning::rollouts::start(&server, json!({"resource": "shop"})).await,
            "completed",
        )
        .await;
    server.change_tier(&acme, "silo", "completed").await;
    assert_eq!(
        number(&mut enter(&server, &acme).await, "SELECT count(*) FROM settings").await.unwrap(),
        1
    );
    let in_one_statement = format!(
        "RESET app.tenant_id; INSERT INTO settings SELECT set_config('app.tenant_id', '{}',
         true)::uuid",
        acme.id
    );
    assert_eq!(code(run(&mut pool, &in_one_statement).await.unwrap_err()), FENCED);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_trigger_that_always_fires_sleeps_through_a_move_and_stays_as_it_was() {
    let always = "ALTER TABLE \"Order lines\" ENABLE ALWAYS TRIGGER touch";
    let server = server_with(&format!("{SCHEMA} {always}"), "").await;
    let acme = server.onboard("Acme", "pool").await;
    let mut db = enter(&server, &acme).await;
    let id = order(&mut db, &acme).await.unwrap();
    let line = format!("(tenant_id, order_id) VALUES ('{}', {id})", acme.id);
    run(&mut db, &format!("INSERT INTO \"Order lines\" {line}")).await.unwrap();
    for tier in ["silo", "pool"] {
        server.change_tier(&acme, tier, "completed").await;
        let mut db = enter(&server, &acme).await;
        let touches = "SELECT sum(touched) FROM \"Order lines\"";
        let kept = "SELECT count(*) FROM pg_trigger WHERE tgname = 'touch' AND tgenabled = 'A'";
        for sql in [touches, kept] {
            assert_eq!(number(&mut db, sql).await.unwrap(), 1, "{tier}: {sql}");
        }
    }
}
