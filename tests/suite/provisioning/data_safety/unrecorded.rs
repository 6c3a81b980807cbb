//! Tests of backups and databases from an older version that wrote no witness records.
//!
//! The only traces of a move in such data are write blocks and missing rows. Each test does its
//! work with this binary, and then deletes the records from the databases and the registry.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use super::*;

on_both_drivers!(
    reconcile_detects_a_move_that_ended_after_the_backup,
    reconcile_detects_a_move_that_began_after_the_backup,
    a_pooled_tenant_that_was_erased_after_the_backup_can_write_again,
    a_copy_without_a_tenant_column_is_not_assumed_to_be_empty,
);

async fn start(engine: Engine, schema: Schema) -> Installation {
    Installation::start_on(installation::site(engine, schema, "keep_removed = '0s'").await, schema)
        .await
}

async fn drop_witness_records(instances: &[Value]) {
    for instance in instances {
        let outputs = &instance["outputs"];
        if let Some(path) = outputs["path"].as_str() {
            let sql = "DROP TABLE IF EXISTS tenantry_witnesses; SELECT 1";
            crate::harness::sqlite::query(path, sql).await.unwrap();
        } else {
            let url = site::postgres_url("postgres", text(&outputs["database"]));
            let mut db = PgConnection::connect(&url).await.unwrap();
            let table = format!("{}.tenantry_witnesses", text(&outputs["schema"]));
            db.execute(AssertSqlSafe(format!("DROP TABLE IF EXISTS {table}"))).await.unwrap();
        }
    }
}

async fn restore_without_records(shop: Installation, backup: &str) -> Installation {
    shop.wait_until_idle().await;
    drop_witness_records(shop.get_ok("/resources?name=shop").await["items"].as_array().unwrap())
        .await;
    let shop = shop.restore(backup).await;
    shop.db().write::<()>("UPDATE resources SET stamps = '[null]'", &[]).await.unwrap();
    shop
}

async fn reconcile_detects_a_move_that_ended_after_the_backup(engine: Engine) {
    let mut shop = start(engine, Schema::PLAIN).await;
    for (from, to) in [("silo", "pool"), ("pool", "silo")] {
        let acme = shop.onboard(&format!("From {from}"), from).await;
        let mut written = shop.write_rows(&acme, 3).await;
        assert!(shop.start_paused_move(&acme, to, PausePoint::BeforeCopy).await);
        shop.back_up("during").await;
        shop.resume_moves().await;
        written.extend(shop.write_rows(&acme, 1).await);

        shop = restore_without_records(shop, "during").await;
        assert_contains(
            &shop.reconcile(&["--release", "--recreate-missing"]).await[0],
            "diverged: ",
        );
        assert_eq!(shop.get_ok(&acme.route("")).await["tier"], to);
        written.extend(shop.write_rows(&acme, 1).await);
        assert_eq!(shop.row_ids(&acme).await, written);
        assert_empty(&shop.reconcile(&[]).await);
    }
}

async fn reconcile_detects_a_move_that_began_after_the_backup(engine: Engine) {
    let shop = start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 3).await;
    shop.back_up("before").await;
    shop.move_to(&acme, "silo").await;

    let shop = restore_without_records(shop, "before").await;
    let finding = shop.reconcile(&["--remove-orphans"]).await.remove(0);
    assert_contains(&finding, "which the registry hands out, is empty and closed to writes");
    assert_contains(&finding, "does not record its tier, so the tenant stays on pool");

    shop.reconcile(&["--release", "--remove-orphans"]).await;
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

async fn a_pooled_tenant_that_was_erased_after_the_backup_can_write_again(engine: Engine) {
    let shop = start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.back_up("before").await;
    shop.offboard(&acme, "completed").await;

    let shop = restore_without_records(shop, "before").await;
    assert_contains(
        &shop.reconcile(&["--release"]).await[0],
        "`tenantry tenant offboard acme` again",
    );

    shop.reconcile(&["--recreate-missing"]).await;
    shop.write_rows(&acme, 1).await;
    assert_empty(&shop.reconcile(&[]).await);
}

async fn a_copy_without_a_tenant_column_is_not_assumed_to_be_empty(engine: Engine) {
    let schema = Schema { sql: "CREATE TABLE plain (id bigint)", ..Schema::PLAIN };
    let shop =
        Installation::start_on(installation::site(engine, schema, "lazy = true").await, schema)
            .await;
    shop.back_up("before").await;
    let late = shop.onboard("Late", "silo").await;
    shop.connect_current(&late, "shop")
        .await
        .unwrap()
        .run("INSERT INTO plain VALUES (7)")
        .await
        .unwrap();

    let shop = restore_without_records(shop, "before").await;
    shop.import(&late, "silo").await;
    assert_contains(
        &shop.reconcile(&["--release"]).await[0],
        "may hold the only copy of some rows",
    );
}
