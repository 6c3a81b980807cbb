//! Tests of reviving a retained copy, which puts it back into use, and of losing the live copy.

use super::retention::destroy_silo;
use super::*;

on_both_drivers!(
    the_copy_that_was_last_in_use_comes_back_with_its_tier,
    removing_a_lost_resource_keeps_its_stale_copy,
    reviving_one_stale_copy_of_a_lost_resource_keeps_the_other,
    a_migration_that_fails_on_retained_rows_says_what_to_do,
);

/// Runs `tenantry resource revive`, asserts its exit code, and returns its stderr.
async fn revive(shop: &Installation, copy: &Value, exit_code: i32) -> String {
    shop.cli(&["resource", "revive", text(&copy["id"])]).await.expect_exit(exit_code).stderr
}

async fn the_copy_that_was_last_in_use_comes_back_with_its_tier(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut written = shop.write_rows(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    let stale = shop.retained_copies(&acme).await.remove(0);
    shop.move_to(&acme, "notes").await;
    revive(&shop, &stale, 0).await;
    written.extend(shop.write_rows(&acme, 1).await);
    shop.wait_until_idle().await;
    shop.move_to(&acme, "notes").await;
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

async fn removing_a_lost_resource_keeps_its_stale_copy(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    destroy_silo(&shop.registry_rows(&acme, "shop", "current").await[0]).await;
    shop.move_to(&acme, "notes").await;
    let error = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.expect_exit(1).stderr;
    assert_contains(error, "may hold data that exists nowhere else");
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids_in(&shop.retained_copies(&acme).await[0], &acme).await, written);
}

async fn reviving_one_stale_copy_of_a_lost_resource_keeps_the_other(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    shop.move_to(&acme, "pool").await;
    let oldest = shop.retained_copies(&acme).await.remove(0);
    let written = shop.write_rows(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    destroy_silo(&shop.registry_rows(&acme, "shop", "current").await[0]).await;
    revive(&shop, &oldest, 0).await;
    shop.wait_until_idle().await;
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids_in(&shop.retained_copies(&acme).await[0], &acme).await, written);
}

async fn a_migration_that_fails_on_retained_rows_says_what_to_do(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let run =
        async |sql| shop.connect_current(&acme, "shop").await.unwrap().run(sql).await.unwrap();
    run("INSERT INTO items VALUES (1, :tenant, 'same'), (2, :tenant, 'same')").await;
    shop.move_to(&acme, "pool").await;
    shop.move_to(&acme, "silo").await;
    let retained = shop.retained_copies(&acme).await;
    let [old_silo, share] = ["silo", "pool"]
        .map(|placement| retained.iter().find(|row| row["placement"] == placement).unwrap());
    let fix = "UPDATE items SET body = 'other' WHERE id = 2";
    run(fix).await;
    shop.site.write("shop/0002_unique.sql", "CREATE UNIQUE INDEX one ON items (tenant_id, body)");

    let failure = shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(1).stderr;
    assert_contains(failure, "the pool also holds retained rows");
    shop.cli(&["resource", "purge", text(&share["id"])]).await.expect_exit(0);
    assert_contains(revive(&shop, old_silo, 1).await, "Fix that and run this command again.");

    run(fix).await;
    shop.wait_until_idle().await;
    revive(&shop, old_silo, 0).await;
    assert_eq!(shop.registry_rows(&acme, "shop", "current").await[0]["version"], "2");
}

#[tokio::test]
async fn a_damaged_file_is_replaced_once_it_has_been_renamed() {
    let shop = Installation::start(Engine::Sqlite, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 2).await;
    shop.move_to(&acme, "silo").await;
    shop.wait_until_idle().await;
    let silo = shop.registry_rows(&acme, "shop", "current").await.remove(0);
    let file = text(&silo["outputs"]["path"]);
    std::fs::write(file, "not a database".repeat(500)).unwrap();
    let stale = shop.retained_copies(&acme).await.remove(0);
    assert_contains(revive(&shop, &stale, 1).await, "rename its file or database and try again");

    std::fs::rename(file, shop.site.path("damaged")).unwrap();
    revive(&shop, &stale, 0).await;
    assert_eq!(shop.row_ids(&acme).await, written);
}
