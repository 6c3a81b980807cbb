//! Tests of rows that a plain query misses, because of row-level security or the tenant id's
//! format.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use super::*;

/// Connects to the database of a registry row as the superuser, who bypasses row-level security.
async fn superuser(row: &Value) -> PgConnection {
    let url = site::postgres_url("postgres", text(&row["outputs"]["database"]));
    PgConnection::connect(&url).await.unwrap()
}

/// Counts the rows of all tenants in `items`.
async fn count_all(row: &Value) -> i64 {
    let sql = format!("SELECT count(*) FROM {}.items", text(&row["outputs"]["schema"]));
    sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&mut superuser(row).await).await.unwrap()
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn rows_under_the_applications_own_forced_policy_move() {
    let shop = Installation::start(Engine::Postgres, Schema::FORCED_POLICY).await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write_rows(&acme, 1000).await;
    for tier in ["bridge", "silo", "pool", "bridge", "pool", "silo"] {
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.row_ids(&acme).await, written, "in the {tier}");
        let forced = "SELECT count(*) FROM pg_class WHERE relname = 'items' AND relforcerowsecurity
                      AND relnamespace = current_schema()::regnamespace";
        assert_eq!(
            shop.connect_current(&acme, "shop").await.unwrap().run(forced).await.unwrap(),
            [1]
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn rows_under_a_restrictive_policy_move_are_migrated_and_are_erased() {
    let shop = Installation::start(Engine::Postgres, Schema::RESTRICTIVE_POLICY).await;
    let moving = shop.onboard("Moves", "pool").await;
    let leaving = shop.onboard("Leaves", "pool").await;
    let written = shop.write_rows(&moving, 30).await;
    shop.write_rows(&leaving, 20).await;
    let pool = shop.registry_rows(&leaving, "shop", "current").await.remove(0);

    let rebuild = "CREATE TABLE copies AS SELECT id, tenant_id FROM items";
    shop.site.write("shop/0002_copies.sql", rebuild);
    shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(0);
    let copies = shop
        .connect_current(&moving, "shop")
        .await
        .unwrap()
        .run("SELECT count(*) FROM copies")
        .await;
    assert_eq!(copies.unwrap(), [30]);

    shop.move_to(&moving, "silo").await;
    assert_eq!(shop.row_ids(&moving).await, written);
    let receipt = shop.offboard(&leaving, "completed").await["receipt"].take();
    assert_eq!(receipt["resources"][0]["verified"], true);
    assert_eq!(count_all(&pool).await, 30);
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(count_all(&pool).await, 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_table_that_was_created_by_hand_blocks_a_move() {
    let shop = Installation::start(Engine::Postgres, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let silo = shop.registry_rows(&acme, "shop", "current").await.remove(0);
    superuser(&silo).await.execute("CREATE TABLE by_hand AS SELECT 1 AS n").await.unwrap();
    let response = shop.post(&acme.route("/tier-change"), json!({"tier": "bridge"})).await;
    let detail = response.expect_error(409, "tier_change_blocked")["detail"].take();
    assert_contains(text(&detail), "the table by_hand belongs to the role postgres");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_copy_whose_values_differ_is_not_accepted() {
    let sql = "CREATE TABLE items (id bigint, tenant_id uuid, weight numeric DEFAULT 1.25)";
    let shop = Installation::start(Engine::Postgres, Schema { sql, ..Schema::PLAIN }).await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write_rows(&acme, 3).await;
    assert!(shop.start_paused_move(&acme, "pool", PausePoint::BeforeCopy).await);

    let pool = shop.registry_rows(&acme, "shop", "incoming").await.remove(0);
    let rounding = "ALTER TABLE items ALTER weight TYPE numeric(5, 1)";
    superuser(&pool).await.execute(rounding).await.unwrap();
    shop.resume_moves().await;

    let change = shop.wait_for_status(&acme.route("/tier-change"), "rolled_back").await;
    assert_contains(text(&change["error"]), "the table items arrived with other values");
    assert_eq!(count_all(&pool).await, 0);
    assert_eq!(shop.row_ids(&acme).await, written);
    shop.write_rows(&acme, 1).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_migration_sees_the_rows_under_the_applications_own_forced_policy() {
    let shop = Installation::start(Engine::Postgres, Schema::FORCED_POLICY).await;
    let mut tenants = Vec::new();
    for tier in ["pool", "bridge", "silo"] {
        let tenant = shop.onboard(tier, tier).await;
        shop.write_rows(&tenant, 100).await;
        tenants.push(tenant);
    }

    let roll_out = async |file: &str, sql: &str| {
        shop.site.write(&format!("shop/{file}.sql"), sql);
        shop.cli(&["rollout", "start", "shop", "--wait"]).await
    };
    let query_each_tenant = async |sql: &str| {
        let mut results = Vec::new();
        for tenant in &tenants {
            results.extend(
                shop.connect_current(tenant, "shop").await.unwrap().run(sql).await.unwrap(),
            );
        }
        results
    };
    let forced =
        "SELECT count(*) FROM pg_class WHERE oid = 'items'::regclass AND relforcerowsecurity";

    let rewrite = "ALTER TABLE items ADD grams int; UPDATE items SET grams = weight * 1000;
                   ALTER TABLE items DROP weight";
    roll_out("0002_grams", rewrite).await.expect_exit(0);
    assert_eq!(query_each_tenant("SELECT count(grams) FROM items").await, [100; 3]);
    assert_eq!(query_each_tenant(forced).await, [1; 3]);

    let outside = roll_out("0003_next", "-- no-transaction\nUPDATE items SET grams = 0").await;
    assert_contains(
        outside.expect_exit(1).stderr,
        "would be affected by row-level security policy",
    );
    roll_out("0003_next", "ALTER TABLE items\n  NO FORCE ROW LEVEL SECURITY").await.expect_exit(0);
    assert_eq!(query_each_tenant(forced).await, [1, 0, 0]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn the_write_block_also_stops_writers_that_use_the_applications_own_policy() {
    let sql = include_str!("schemas/own_policy.sql");
    let shop = Installation::start(Engine::Postgres, Schema { sql, ..Schema::PLAIN }).await;
    let acme = shop.onboard("Acme", "pool").await;
    let other = shop.onboard("Other", "pool").await;
    let pool = shop.get_ok("/resources?name=shop").await["items"][0].take();
    let run_as_org = async |tenant: &Tenant, statement: &str| {
        let sql =
            format!("DO $$ BEGIN RESET app.tenant_id; SET app.org = :tenant; {statement}; END $$");
        shop.connect(&pool, tenant).await.unwrap().run(&sql).await
    };
    let insert = "INSERT INTO items VALUES (1, :tenant)";
    run_as_org(&acme, insert).await.unwrap();
    shop.move_to(&acme, "silo").await;
    for statement in [insert, "UPDATE items SET id = 2", "DELETE FROM items"] {
        let error = run_as_org(&acme, statement).await.unwrap_err();
        assert_contains(error.to_string(), "look its resource up again");
    }

    run_as_org(&other, insert).await.unwrap();
    shop.move_to(&acme, "pool").await;
    run_as_org(&acme, insert).await.unwrap();
    shop.offboard(&acme, "completed").await;
    assert_eq!(count_all(&pool).await, 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn an_offboarding_clears_materialized_views() {
    let shop = Installation::start(Engine::Postgres, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write_rows(&acme, 3).await;
    shop.site.write("shop/0002_report.sql", "CREATE MATERIALIZED VIEW report AS TABLE items");
    shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(0);
    let pool = shop.get_ok("/resources?name=shop").await["items"][0].take();
    let reported = async || -> i64 {
        let count = sqlx::query_scalar("SELECT count(*) FROM report");
        count.fetch_one(&mut superuser(&pool).await).await.unwrap()
    };
    assert_eq!(reported().await, 3);
    shop.offboard(&acme, "completed").await;
    assert_eq!(reported().await, 0);
}

#[tokio::test]
async fn a_search_index_with_a_tenant_column_cannot_be_a_shared_table() {
    let site =
        installation::site(Engine::Sqlite, Schema::PLAIN, "shared_tables = ['search']").await;
    site.write("shop/0002_search.sql", "CREATE VIRTUAL TABLE search USING fts5 (tenant_id, body)");
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    shop.onboard("Acme", "pool").await;
    let error = shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr;
    assert_contains(error, "the table search is virtual");
}

on_both_drivers!(
    rows_with_any_tenant_id_format_are_moved_write_blocked_and_erased,
    rows_with_an_unrecognized_tenant_id_block_moves_and_offboardings,
);

async fn rows_with_any_tenant_id_format_are_moved_write_blocked_and_erased(engine: Engine) {
    let mut id_formats = vec![IdFormat::Hex, IdFormat::UpperCase, IdFormat::Braced];
    id_formats.extend((engine == Engine::Sqlite).then_some(IdFormat::Bytes));
    let mut shop = Installation::start(engine, Schema::PLAIN).await;
    for id_format in id_formats {
        shop.schema = Schema::with_id_format(id_format);
        let moving = shop.onboard(&format!("Moves {id_format:?}"), "pool").await;
        let leaving = shop.onboard(&format!("Leaves {id_format:?}"), "pool").await;
        let written = shop.write_rows(&moving, 100).await;
        shop.write_rows(&leaving, 100).await;

        shop.move_to(&moving, "silo").await;
        assert_eq!(shop.row_ids(&moving).await, written, "{id_format:?}");
        let stale = shop.retained_copies(&moving).await.remove(0);
        let late = shop.connect(&stale, &moving).await.unwrap();
        let error = late.insert(&installation::new_row_ids(1)).await.unwrap_err();
        assert_contains(error.to_string(), "look its resource up again");
        shop.move_to(&moving, "pool").await;
        assert_eq!(shop.row_ids(&moving).await, written, "{id_format:?}");

        shop.offboard(&leaving, "completed").await;
        assert_eq!(shop.row_ids_in(&stale, &leaving).await, [].into(), "{id_format:?}");
    }
}

async fn rows_with_an_unrecognized_tenant_id_block_moves_and_offboardings(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 2).await;
    let share = shop.get_ok("/resources?name=shop").await["items"][0].take();
    let by_slug = Tenant { id: "acme".to_owned(), ..acme.clone() };
    let connection = shop.connect(&share, &by_slug).await.unwrap();
    connection.insert(&installation::new_row_ids(3)).await.unwrap();

    let cause = "the table items has 3 rows whose tenant_id is not a tenant's id, such as 'acme'";
    assert_contains(
        shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr,
        cause,
    );

    let failed = shop.offboard(&acme, "failed").await;
    assert_contains(text(&failed["error"]), cause);
    assert_eq!(failed["receipt"]["resources"], json!([]));
    assert_eq!(shop.row_ids_in(&share, &acme).await, written);

    let connection = shop.connect(&share, &by_slug).await.unwrap();
    connection.run("DELETE FROM items WHERE tenant_id = :tenant").await.unwrap();
    shop.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(0);
    assert_eq!(shop.row_ids_in(&share, &acme).await, [].into());
}
