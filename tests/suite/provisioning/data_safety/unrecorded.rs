//! Backups and moves from before witness records, whose only traces are write blocks and absences.
//!
//! Each test does the work, and then takes the records out of the databases and the registry.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use super::*;

on_both_drivers!(
    a_move_that_ended_after_the_backup_is_followed,
    a_move_that_began_after_the_backup_is_followed,
    a_share_that_was_erased_after_the_backup_can_be_opened_again,
    a_copy_without_a_tenant_column_is_not_taken_for_empty,
);

async fn start(engine: Engine, schema: Schema) -> Installation {
    Installation::on(installation::site(engine, schema, "keep_removed = '0s'").await, schema).await
}

async fn forget_records(instances: &[Value]) {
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
    shop.idle().await;
    forget_records(shop.get_ok("/resources?name=shop").await["items"].as_array().unwrap()).await;
    let shop = shop.restore(backup).await;
    shop.db().write::<()>("UPDATE resources SET stamps = '[null]'", &[]).await.unwrap();
    shop
}

async fn a_move_that_ended_after_the_backup_is_followed(engine: Engine) {
    let mut shop = start(engine, Schema::PLAIN).await;
    for (from, to) in [("silo", "pool"), ("pool", "silo")] {
        let acme = shop.onboard(&format!("From {from}"), from).await;
        let mut written = shop.write(&acme, 3).await;
        assert!(shop.begin_paused(&acme, to, Moment::BeforeCopy).await);
        shop.back_up("during").await;
        shop.go_on().await;
        written.extend(shop.write(&acme, 1).await);

        shop = restore_without_records(shop, "during").await;
        assert_contains(
            &shop.reconcile(&["--release", "--recreate-missing"]).await[0],
            "diverged: ",
        );
        assert_eq!(shop.get_ok(&acme.route("")).await["tier"], to);
        written.extend(shop.write(&acme, 1).await);
        assert_eq!(shop.keys(&acme).await, written);
        assert_eq!(shop.reconcile(&[]).await, [""; 0]);
    }
}

async fn a_move_that_began_after_the_backup_is_followed(engine: Engine) {
    let shop = start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 3).await;
    shop.back_up("before").await;
    shop.move_to(&acme, "silo").await;

    let shop = restore_without_records(shop, "before").await;
    let finding = shop.reconcile(&["--remove-orphans"]).await.remove(0);
    assert_contains(&finding, "which the registry hands out, is empty and closed to writes");
    assert_contains(&finding, "does not record its tier, so the tenant stays on pool");
    shop.reconcile(&["--release", "--remove-orphans"]).await;
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.keys(&acme).await, written);
}

async fn a_share_that_was_erased_after_the_backup_can_be_opened_again(engine: Engine) {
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
    shop.write(&acme, 1).await;
    assert_eq!(shop.reconcile(&[]).await, [""; 0]);
}

async fn a_copy_without_a_tenant_column_is_not_taken_for_empty(engine: Engine) {
    let schema = Schema { sql: "CREATE TABLE plain (id bigint)", ..Schema::PLAIN };
    let shop =
        Installation::on(installation::site(engine, schema, "lazy = true").await, schema).await;
    shop.back_up("before").await;
    let late = shop.onboard("Late", "silo").await;
    shop.enter(&late, "shop").await.unwrap().run("INSERT INTO plain VALUES (7)").await.unwrap();

    let shop = restore_without_records(shop, "before").await;
    shop.import(&late, "silo").await;
    assert_contains(
        &shop.reconcile(&["--release"]).await[0],
        "may hold the only copy of some rows",
    );
}
