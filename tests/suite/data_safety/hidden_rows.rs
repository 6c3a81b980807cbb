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
    shop.cli(&["rollout", "start", "shop", "--wait"]).await.exits(0);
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
    let refused = shop.post(&acme.at("/tier-change"), json!({"tier": "bridge"})).await;
    let detail = refused.refused(409, "tier_change_blocked")["detail"].take();
    assert_has(text(&detail), "the table by_hand belongs to the role postgres");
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

    let change = shop.reaches(&acme.at("/tier-change"), "rolled_back").await;
    assert_has(text(&change["error"]), "the table items arrived with other values");
    assert_eq!(count_all(&pool).await, 0);
    assert_eq!(shop.keys(&acme).await, written);
    shop.write(&acme, 1).await;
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
        assert_has(refusal.to_string(), "look its resource up again");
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
    let share = shop.read("/resources?name=shop").await["items"][0].take();
    let by_slug = Tenant { id: "acme".to_owned(), ..acme.clone() };
    let connection = shop.connect(&share, &by_slug).await.unwrap();
    connection.insert(&installation::new_keys(3)).await.unwrap();

    let cause = "the table items has 3 rows whose tenant_id is not a tenant's id, such as 'acme'";
    assert_has(shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.exits(1).stderr, cause);
    let failed = shop.offboard(&acme, "failed").await;
    assert_has(text(&failed["error"]), cause);
    assert_eq!(failed["receipt"]["resources"], json!([]));
    assert_eq!(shop.keys_in(&share, &acme).await, written);

    let connection = shop.connect(&share, &by_slug).await.unwrap();
    connection.run("DELETE FROM items WHERE tenant_id = :tenant").await.unwrap();
    shop.cli(&["tenant", "retry", "acme", "--wait"]).await.exits(0);
    assert_eq!(shop.keys_in(&share, &acme).await, [].into());
}
