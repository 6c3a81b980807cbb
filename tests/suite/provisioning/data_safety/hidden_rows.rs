//! Rows that a policy or the spelling of their tenant's id hides from a plain query.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use super::*;

/// A connection that no policy binds, to the database of a row of the registry.
async fn superuser(row: &Value) -> PgConnection {
    let url = site::postgres_url("postgres", text(&row["outputs"]["database"]));
    PgConnection::connect(&url).await.unwrap()
}

async fn count_all(row: &Value) -> i64 {
    let sql = format!("SELECT count(*) FROM {}.items", text(&row["outputs"]["schema"]));
    sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&mut superuser(row).await).await.unwrap()
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn rows_under_the_applications_own_forced_policy_move() {
    let shop = Installation::start(Engine::Postgres, Schema::FORCED_POLICY).await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write(&acme, 1000).await;
    for tier in ["bridge", "silo", "pool", "bridge", "pool", "silo"] {
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.keys(&acme).await, written, "in the {tier}");
        let forced = "SELECT count(*) FROM pg_class WHERE relname = 'items' AND relforcerowsecurity
                      AND relnamespace = current_schema()::regnamespace";
        assert_eq!(shop.enter(&acme, "shop").await.unwrap().run(forced).await.unwrap(), [1]);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn rows_under_a_restrictive_policy_move_are_migrated_and_are_erased() {
    let shop = Installation::start(Engine::Postgres, Schema::RESTRICTIVE_POLICY).await;
    let moves = shop.onboard("Moves", "pool").await;
    let leaves = shop.onboard("Leaves", "pool").await;
    let written = shop.write(&moves, 30).await;
    shop.write(&leaves, 20).await;
    let pool = shop.rows(&leaves, "shop", "current").await.remove(0);

    let rebuild = "CREATE TABLE copies AS SELECT id, tenant_id FROM items";
    shop.site.write("shop/0002_copies.sql", rebuild);
    shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(0);
    let copies = shop.enter(&moves, "shop").await.unwrap().run("SELECT count(*) FROM copies").await;
    assert_eq!(copies.unwrap(), [30]);

    shop.move_to(&moves, "silo").await;
    assert_eq!(shop.keys(&moves).await, written);
    let receipt = shop.offboard(&leaves, "completed").await["receipt"].take();
    assert_eq!(receipt["resources"][0]["verified"], true);
    assert_eq!(count_all(&pool).await, 30);
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(count_all(&pool).await, 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_table_that_was_made_by_hand_stops_a_move() {
    let shop = Installation::start(Engine::Postgres, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let silo = shop.rows(&acme, "shop", "current").await.remove(0);
    superuser(&silo).await.execute("CREATE TABLE by_hand AS SELECT 1 AS n").await.unwrap();
    let refused = shop.post(&acme.route("/tier-change"), json!({"tier": "bridge"})).await;
    let detail = refused.expect_error(409, "tier_change_blocked")["detail"].take();
    assert_contains(text(&detail), "the table by_hand belongs to the role postgres");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_copy_whose_values_differ_is_not_accepted() {
    let sql = "CREATE TABLE items (id bigint, tenant_id uuid, weight numeric DEFAULT 1.25)";
    let shop = Installation::start(Engine::Postgres, Schema { sql, ..Schema::PLAIN }).await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write(&acme, 3).await;
    assert!(shop.begin_paused(&acme, "pool", Moment::BeforeCopy).await);
    let pool = shop.rows(&acme, "shop", "incoming").await.remove(0);
    let rounding = "ALTER TABLE items ALTER weight TYPE numeric(5, 1)";
    superuser(&pool).await.execute(rounding).await.unwrap();
    shop.go_on().await;

    let change = shop.wait_for_status(&acme.route("/tier-change"), "rolled_back").await;
    assert_contains(text(&change["error"]), "the table items arrived with other values");
    assert_eq!(count_all(&pool).await, 0);
    assert_eq!(shop.keys(&acme).await, written);
    shop.write(&acme, 1).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_migration_sees_the_rows_under_the_applications_own_forced_policy() {
    let shop = Installation::start(Engine::Postgres, Schema::FORCED_POLICY).await;
    let mut tenants = Vec::new();
    for tier in ["pool", "bridge", "silo"] {
        let tenant = shop.onboard(tier, tier).await;
        shop.write(&tenant, 100).await;
        tenants.push(tenant);
    }
    let roll_out = async |file: &str, sql: &str| {
        shop.site.write(&format!("shop/{file}.sql"), sql);
        shop.cli(&["rollout", "start", "shop", "--wait"]).await
    };
    let ask = async |sql: &str| {
        let mut answers = Vec::new();
        for tenant in &tenants {
            answers.extend(shop.enter(tenant, "shop").await.unwrap().run(sql).await.unwrap());
        }
        answers
    };
    let forced =
        "SELECT count(*) FROM pg_class WHERE oid = 'items'::regclass AND relforcerowsecurity";

    let rewrite = "ALTER TABLE items ADD grams int; UPDATE items SET grams = weight * 1000;
                   ALTER TABLE items DROP weight";
    roll_out("0002_grams", rewrite).await.expect_exit(0);
    assert_eq!(ask("SELECT count(grams) FROM items").await, [100; 3]);
    assert_eq!(ask(forced).await, [1; 3]);

    let outside = roll_out("0003_next", "-- no-transaction\nUPDATE items SET grams = 0").await;
    assert_contains(
        outside.expect_exit(1).stderr,
        "would be affected by row-level security policy",
    );
    roll_out("0003_next", "ALTER TABLE items\n  NO FORCE ROW LEVEL SECURITY").await.expect_exit(0);
    assert_eq!(ask(forced).await, [1, 0, 0]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_writer_that_the_applications_own_policy_admits_is_blocked_too() {
    let sql = "CREATE TABLE items (id bigint, tenant_id uuid) PARTITION BY HASH (id);
               CREATE TABLE all_items PARTITION OF items FOR VALUES WITH (MODULUS 1, REMAINDER 0);
               CREATE POLICY by_org ON items
                   USING (tenant_id::text = current_setting('app.org', true))";
    let shop = Installation::start(Engine::Postgres, Schema { sql, ..Schema::PLAIN }).await;
    let acme = shop.onboard("Acme", "pool").await;
    let other = shop.onboard("Other", "pool").await;
    let pool = shop.get_ok("/resources?name=shop").await["items"][0].take();
    let by_org = async |tenant: &Tenant, statement: &str| {
        let sql =
            format!("DO $$ BEGIN RESET app.tenant_id; SET app.org = :tenant; {statement}; END $$");
        shop.connect(&pool, tenant).await.unwrap().run(&sql).await
    };
    let insert = "INSERT INTO items VALUES (1, :tenant)";
    by_org(&acme, insert).await.unwrap();
    shop.move_to(&acme, "silo").await;
    for statement in [insert, "UPDATE items SET id = 2", "DELETE FROM items"] {
        let refusal = by_org(&acme, statement).await.unwrap_err();
        assert_contains(refusal.to_string(), "look its resource up again");
    }
    by_org(&other, insert).await.unwrap();
    shop.move_to(&acme, "pool").await;
    by_org(&acme, insert).await.unwrap();
    shop.offboard(&acme, "completed").await;
    assert_eq!(count_all(&pool).await, 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn an_offboarding_clears_materialized_views() {
    let shop = Installation::start(Engine::Postgres, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write(&acme, 3).await;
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
async fn a_search_index_with_a_tenant_column_is_no_shared_table() {
    let site =
        installation::site(Engine::Sqlite, Schema::PLAIN, "shared_tables = ['search']").await;
    site.write("shop/0002_search.sql", "CREATE VIRTUAL TABLE search USING fts5 (tenant_id, body)");
    let shop = Installation::on(site, Schema::PLAIN).await;
    shop.onboard("Acme", "pool").await;
    let refusal = shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr;
    assert_contains(refusal, "the table search is virtual");
}

on_both_drivers!(
    every_spelling_of_an_id_is_moved_blocked_and_erased,
    rows_whose_tenant_cannot_be_told_stop_moves_and_offboardings,
);

async fn every_spelling_of_an_id_is_moved_blocked_and_erased(engine: Engine) {
    let mut spellings = vec![Spelling::Hex, Spelling::UpperCase, Spelling::Braced];
    spellings.extend((engine == Engine::Sqlite).then_some(Spelling::Bytes));
    let mut shop = Installation::start(engine, Schema::PLAIN).await;
    for spelling in spellings {
        shop.schema = Schema::spelled(spelling);
        let moves = shop.onboard(&format!("Moves {spelling:?}"), "pool").await;
        let leaves = shop.onboard(&format!("Leaves {spelling:?}"), "pool").await;
        let written = shop.write(&moves, 100).await;
        shop.write(&leaves, 100).await;

        shop.move_to(&moves, "silo").await;
        assert_eq!(shop.keys(&moves).await, written, "{spelling:?}");
        let stale = shop.retained(&moves).await.remove(0);
        let late = shop.connect(&stale, &moves).await.unwrap();
        let refusal = late.insert(&installation::new_keys(1)).await.unwrap_err();
        assert_contains(refusal.to_string(), "look its resource up again");
        shop.move_to(&moves, "pool").await;
        assert_eq!(shop.keys(&moves).await, written, "{spelling:?}");

        shop.offboard(&leaves, "completed").await;
        assert_eq!(shop.keys_in(&stale, &leaves).await, [].into(), "{spelling:?}");
    }
}

async fn rows_whose_tenant_cannot_be_told_stop_moves_and_offboardings(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 2).await;
    let share = shop.get_ok("/resources?name=shop").await["items"][0].take();
    let by_slug = Tenant { id: "acme".to_owned(), ..acme.clone() };
    let connection = shop.connect(&share, &by_slug).await.unwrap();
    connection.insert(&installation::new_keys(3)).await.unwrap();

    let cause = "the table items has 3 rows whose tenant_id is not a tenant's id, such as 'acme'";
    assert_contains(
        shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr,
        cause,
    );
    let failed = shop.offboard(&acme, "failed").await;
    assert_contains(text(&failed["error"]), cause);
    assert_eq!(failed["receipt"]["resources"], json!([]));
    assert_eq!(shop.keys_in(&share, &acme).await, written);

    let connection = shop.connect(&share, &by_slug).await.unwrap();
    connection.run("DELETE FROM items WHERE tenant_id = :tenant").await.unwrap();
    shop.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(0);
    assert_eq!(shop.keys_in(&share, &acme).await, [].into());
}
