//! Retained copies when the live one is lost, and when an operator puts one back into use.

use super::retention::lose;
use super::*;

on_both_drivers!(
    the_copy_that_was_last_in_use_comes_back_with_its_tier,
    removing_a_lost_resource_keeps_its_stale_copy,
    reviving_one_stale_copy_of_a_lost_resource_keeps_the_other,
    a_migration_that_old_rows_fail_says_how_to_go_on,
);

async fn revive(shop: &Installation, copy: &Value, exit_code: i32) -> String {
    shop.cli(&["resource", "revive", text(&copy["id"])]).await.expect_exit(exit_code).stderr
}

async fn the_copy_that_was_last_in_use_comes_back_with_its_tier(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut written = shop.write(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    let stale = shop.retained(&acme).await.remove(0);
    shop.move_to(&acme, "notes").await;
    revive(&shop, &stale, 0).await;
    written.extend(shop.write(&acme, 1).await);
    shop.idle().await;
    shop.move_to(&acme, "notes").await;
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.keys(&acme).await, written);
}

async fn removing_a_lost_resource_keeps_its_stale_copy(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    lose(&shop.rows(&acme, "shop", "current").await[0]).await;
    shop.move_to(&acme, "notes").await;
    let refusal = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.expect_exit(1).stderr;
    assert_contains(refusal, "may hold data that exists nowhere else");
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.keys_in(&shop.retained(&acme).await[0], &acme).await, written);
}

async fn reviving_one_stale_copy_of_a_lost_resource_keeps_the_other(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    shop.move_to(&acme, "pool").await;
    let oldest = shop.retained(&acme).await.remove(0);
    let written = shop.write(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    lose(&shop.rows(&acme, "shop", "current").await[0]).await;
    revive(&shop, &oldest, 0).await;
    shop.idle().await;
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.keys_in(&shop.retained(&acme).await[0], &acme).await, written);
}

async fn a_migration_that_old_rows_fail_says_how_to_go_on(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let run = async |sql| shop.enter(&acme, "shop").await.unwrap().run(sql).await.unwrap();
    run("INSERT INTO items VALUES (1, :tenant, 'same'), (2, :tenant, 'same')").await;
    shop.move_to(&acme, "pool").await;
    shop.move_to(&acme, "silo").await;
    let retained = shop.retained(&acme).await;
    let [old_silo, share] = ["silo", "pool"]
        .map(|placement| retained.iter().find(|row| row["placement"] == placement).unwrap());
    let mend = "UPDATE items SET body = 'other' WHERE id = 2";
    run(mend).await;
    shop.site.write("shop/0002_unique.sql", "CREATE UNIQUE INDEX one ON items (tenant_id, body)");

    let failure = shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(1).stderr;
    assert_contains(failure, "the pool also holds retained rows");
    shop.cli(&["resource", "purge", text(&share["id"])]).await.expect_exit(0);
    assert_contains(revive(&shop, old_silo, 1).await, "Mend that and run this command again.");
    run(mend).await;
    shop.idle().await;
    revive(&shop, old_silo, 0).await;
    assert_eq!(shop.rows(&acme, "shop", "current").await[0]["version"], "2");
}

#[tokio::test]
async fn a_damaged_file_is_replaced_once_it_has_been_renamed() {
    let shop = Installation::start(Engine::Sqlite, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    shop.idle().await;
    let silo = shop.rows(&acme, "shop", "current").await.remove(0);
    let file = text(&silo["outputs"]["path"]);
    std::fs::write(file, "not a database".repeat(500)).unwrap();
    let stale = shop.retained(&acme).await.remove(0);
    assert_contains(revive(&shop, &stale, 1).await, "rename its file or database and try again");
    std::fs::rename(file, shop.site.path("damaged")).unwrap();
    revive(&shop, &stale, 0).await;
    assert_eq!(shop.keys(&acme).await, written);
}
