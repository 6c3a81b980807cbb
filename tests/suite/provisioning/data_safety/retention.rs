//! Tests of retained copies: they reject writes, can be revived, and are purged when they expire.

use sqlx::{Connection, Executor};

use super::installation::new_row_ids;
use super::*;

on_both_drivers!(
    a_move_retains_the_old_copy_until_it_expires,
    a_stale_copy_is_never_mistaken_for_the_live_one,
    a_removed_resource_comes_back_in_any_placement_and_at_the_current_version,
    a_stale_copy_does_not_expire_if_the_live_one_is_lost,
    an_operator_purges_what_is_retained_and_nothing_else,
    the_end_of_an_offboarding_removes_retained_copies_too,
    with_keep_removed_at_zero_the_old_copy_is_destroyed_at_once,
);

async fn assert_rejects_writes(shop: &Installation, row: &Value, tenant: &Tenant) {
    let write = shop.connect(row, tenant).await.unwrap().insert(&new_row_ids(1)).await;
    assert_contains(write.unwrap_err().to_string(), "look its resource up again");
}

async fn a_move_retains_the_old_copy_until_it_expires(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 10).await;
    let change = shop.move_to(&acme, "silo").await;
    shop.let_time_pass(TimeDelta::days(3)).await;
    shop.move_to(&acme, "bridge").await;
    let stale = shop.retained_copies(&acme).await;
    assert_eq!(change["receipt"]["retained"][0]["remove_at"], stale[0]["remove_at"]);
    assert_eq!(
        field_values(&shop.get_ok(&acme.route("/resources?name=shop")).await, "role"),
        ["current"; 2]
    );

    for row in &stale {
        assert_eq!(row["retained_because"], "moved");
        assert_eq!(shop.row_ids_in(row, &acme).await, written);
        assert_rejects_writes(&shop, row, &acme).await;
    }
    assert_empty(&shop.reconcile(&[]).await);

    shop.let_time_pass(TimeDelta::days(3)).await;
    assert_eq!(shop.retained_copies(&acme).await.len(), stale.len());
    shop.let_time_pass(TimeDelta::days(2)).await;
    assert_eq!(shop.retained_copies(&acme).await, stale[1..]);

    let pool = shop.get_ok("/resources?name=shop").await["items"][0].take();
    assert_eq!(shop.row_ids_in(&pool, &acme).await, [].into());
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_empty(&shop.retained_copies(&acme).await);
    assert_eq!(shop.row_ids(&acme).await, written);
    assert_empty(&shop.reconcile(&[]).await);
}

async fn a_stale_copy_is_never_mistaken_for_the_live_one(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut live = shop.write_rows(&acme, 2).await;
    for tier in ["silo", "pool", "silo", "pool"] {
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.row_ids(&acme).await, live, "in the {tier}");
        let connection = shop.connect_current(&acme, "shop").await.unwrap();
        connection.run("DELETE FROM items WHERE tenant_id = :tenant").await.unwrap();
        live = shop.write_rows(&acme, 2).await;
    }

    assert_eq!(
        field_values(&json!(shop.retained_copies(&acme).await), "placement"),
        ["silo", "silo"]
    );
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids(&acme).await, live);

    // Once the only copy is purged, the tenant starts empty. Its stale rows in the pool must not
    // reappear.
    shop.move_to(&acme, "silo").await;
    shop.move_to(&acme, "notes").await;
    let retained = shop.retained_copies(&acme).await;
    let only_copy = retained.iter().find(|row| row["retained_because"] == "removed").unwrap();
    shop.cli(&["resource", "purge", text(&only_copy["id"])]).await.expect_exit(0);
    shop.move_to(&acme, "pool").await;
    assert_eq!(shop.row_ids(&acme).await, [].into());
}

async fn a_removed_resource_comes_back_in_any_placement_and_at_the_current_version(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let mut written = shop.write_rows(&acme, 3).await;
    for (number, tier) in (2..).zip(["silo", "pool", "pool", "silo", "pool"]) {
        shop.move_to(&acme, "notes").await;
        let retained = shop.retained_copies(&acme).await;
        let only_copy = retained.iter().find(|row| row["retained_because"] == "removed").unwrap();
        assert_rejects_writes(&shop, only_copy, &acme).await;
        let migration = format!("ALTER TABLE items ADD extra_{number} bigint DEFAULT {number}");
        shop.site.write(&format!("shop/000{number}_extra.sql"), migration);
        for resource in ["shop", "notes"] {
            shop.cli(&["rollout", "start", resource, "--wait"]).await.expect_exit(0);
        }

        let plan =
            shop.cli(&["tenant", "set-tier", "acme", tier, "--dry-run"]).await.expect_exit(0);
        assert_contains(plan.stdout, "shop comes back with its retained data");
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.row_ids(&acme).await, written, "in the {tier}");
        let sql = format!("SELECT DISTINCT extra_{number} FROM items");
        assert_eq!(
            shop.connect_current(&acme, "shop").await.unwrap().run(&sql).await.unwrap(),
            [number]
        );
        written.extend(shop.write_rows(&acme, 1).await);
    }
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

/// Deletes a silo's file or database without telling Tenantry.
pub async fn destroy_silo(silo: &Value) {
    if let Some(path) = silo["outputs"]["path"].as_str() {
        return std::fs::remove_file(path).unwrap();
    }
    let url = site::postgres_url("postgres", "postgres");
    let mut server = sqlx::PgConnection::connect(&url).await.unwrap();
    let sql = format!("DROP DATABASE {} WITH (FORCE)", text(&silo["outputs"]["database"]));
    server.execute(sqlx::AssertSqlSafe(sql)).await.unwrap();
}

async fn a_stale_copy_does_not_expire_if_the_live_one_is_lost(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 3).await;
    shop.move_to(&acme, "silo").await;
    destroy_silo(&shop.registry_rows(&acme, "shop", "current").await[0]).await;
    shop.let_time_pass(EIGHT_DAYS).await;

    let stale = shop.retained_copies(&acme).await.remove(0);
    assert_contains(text(&stale["error"]), "the silo that replaced it is missing");
    let error = shop.cli(&["resource", "purge", text(&stale["id"])]).await.expect_exit(1).stderr;
    assert_contains(error, "may be the only copy of shop");

    shop.reconcile(&["--recreate-missing"]).await;
    shop.let_time_pass(EIGHT_DAYS).await;
    let kept = shop.retained_copies(&acme).await.remove(0);
    assert_eq!(kept["retained_because"], "disputed");
    assert_eq!(kept["remove_at"], Value::Null);
    assert_eq!(shop.row_ids_in(&kept, &acme).await, written);
    let error = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.expect_exit(1).stderr;
    assert_contains(error, "may hold data that exists nowhere else");

    let written_later = shop.write_rows(&acme, 1).await;
    shop.cli(&["resource", "revive", text(&kept["id"])]).await.expect_exit(0);
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids(&acme).await, written);

    let replaced = shop.retained_copies(&acme).await.remove(0);
    assert_eq!(shop.row_ids_in(&replaced, &acme).await, written_later);
    assert_rejects_writes(&shop, &replaced, &acme).await;
    assert_contains(&shop.reconcile(&[]).await[0], "its tier has a silo");
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

async fn an_operator_purges_what_is_retained_and_nothing_else(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 3).await;
    shop.move_to(&acme, "silo").await;
    shop.move_to(&acme, "notes").await;
    let retained = shop.retained_copies(&acme).await;
    let [stale, only_copy] = [&retained[0], &retained[1]].map(|row| text(&row["id"]));
    let until = &text(&retained[0]["remove_at"])[..19];
    for command in [&["resource", "list", "--role", "retained"][..], &["tenant", "show", "acme"]] {
        let printed = shop.cli(command).await.expect_exit(0).stdout;
        assert!(
            printed.lines().any(|line| line.contains(stale) && line.contains(until)),
            "{printed}"
        );
    }

    let in_use = shop.registry_rows(&acme, "notes", "current").await.remove(0);
    let error = shop.cli(&["resource", "purge", text(&in_use["id"])]).await.expect_exit(1).stderr;
    assert_contains(error, "Only a retained one can be purged");
    let purged = shop.cli(&["resource", "purge", stale]).await.expect_exit(0);
    assert_contains(purged.stderr, "This destroys the data in the retained pool of shop");
    assert_eq!(shop.row_ids_in(&retained[1], &acme).await, written);

    let mut console = shop.sign_in_to_console().await;
    console.open(&format!("/console/tenants/{}", acme.id)).await.expect(200, "It is the only copy");
    console.press("Purge", &[]).await.expect(200, "It is being destroyed");
    shop.wait_until_idle().await;
    shop.get(&format!("/resources/{only_copy}")).await.expect(404);
    assert_empty(&shop.reconcile(&[]).await);
}

async fn the_end_of_an_offboarding_removes_retained_copies_too(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write_rows(&acme, 3).await;
    for tier in ["silo", "notes"] {
        shop.move_to(&acme, tier).await;
    }
    let receipt = shop.offboard(&acme, "completed").await["receipt"].take();
    assert_eq!(field_values(&receipt["resources"], "placement"), ["pool", "pool", "silo"]);
    assert!(!receipt.to_string().contains(r#""verified":false"#));

    let pool = shop.get_ok("/resources?name=shop").await["items"].take();
    assert_eq!(pool.as_array().unwrap().len(), 1);
    assert_eq!(shop.row_ids_in(&pool[0], &acme).await, [].into());
    assert_empty(&shop.reconcile(&[]).await);
}

async fn with_keep_removed_at_zero_the_old_copy_is_destroyed_at_once(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "keep_removed = '0s'").await;
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let plan = shop.cli(&["tenant", "set-tier", "acme", "notes", "--dry-run"]).await.expect_exit(0);
    assert_contains(plan.stdout, "The tenant loses shop. Its data is destroyed at once.");

    let change = shop.move_to(&acme, "notes").await;
    assert_eq!(field_values(&change["receipt"]["resources"], "name"), ["shop"]);
    assert_empty(&shop.retained_copies(&acme).await);
}

#[tokio::test]
async fn a_script_resource_with_keep_removed_is_retained_with_its_dependencies() {
    let tiers = "[tiers.full]\nresources = { stack = 'silo', network = 'silo' }\n[tiers.empty]";
    let site = Site::new().await.with_config(tiers).with_script("network", "", "");
    let site = site.with_script("stack", "keep_removed = '2d'\ndepends_on = ['network']", "");
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "full").await;
    let made = shop.site.files("made");
    assert_eq!(made.len(), 2);

    for tier in ["empty", "full", "empty"] {
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.site.files("made"), made);
    }

    shop.site.write("calls", "");
    shop.let_time_pass(TimeDelta::days(2)).await;
    let calls = ["stack deprovision", "stack check", "network deprovision", "network check"];
    assert_eq!(shop.site.calls(), calls.map(|call| format!("{call} silo acme")));
    assert_empty(&shop.site.files("made"));
}

#[tokio::test]
async fn a_rolled_back_tier_change_retains_the_copies_that_it_had_revived() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config("[tiers.broken]\nresources = { shop = 'pool', stack = 'silo' }");
    let failing = "if when provision; then exit 1; fi";
    let site = site.with_script("stack", "depends_on = ['shop']", failing);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 3).await;
    for tier in ["silo", "notes"] {
        shop.move_to(&acme, tier).await;
    }
    let before = shop.retained_copies(&acme).await;
    shop.change_tier(&acme, "broken", "rolled_back").await;
    let after = shop.retained_copies(&acme).await;
    for (before, after) in before.iter().zip(&after) {
        for field in ["id", "retained_because", "remove_at"] {
            assert_eq!(before[field], after[field]);
        }
        assert_eq!(shop.row_ids_in(after, &acme).await, written);
        assert_rejects_writes(&shop, after, &acme).await;
    }
    assert_eq!(before.len(), 2);
    assert_eq!(after.len(), 2);
}

#[tokio::test]
async fn a_stale_script_resource_is_removed_before_its_placement_is_created_again() {
    let tiers =
        "[tiers.a]\nresources = { files = 'silo' }\n[tiers.b]\nresources = { files = 'bridge' }";
    let by_name = "home=made/$TENANTRY_PLACEMENT-$TENANTRY_TENANT_SLUG";
    let site =
        Site::new().await.with_config(tiers).with_script("files", "keep_removed = '2d'", by_name);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "a").await;
    shop.move_to(&acme, "b").await;
    let plan = shop.cli(&["tenant", "set-tier", "acme", "a", "--dry-run"]).await.expect_exit(0);
    assert_contains(
        plan.stdout,
        "The stale copy of files that is retained in the silo is destroyed.",
    );

    shop.move_to(&acme, "a").await;
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.site.files("made"), ["silo-acme"]);
}

#[tokio::test]
async fn removing_a_resource_with_retained_copies_from_the_config_is_reported() {
    let shop = Installation::start(Engine::Sqlite, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    shop.move_to(&acme, "notes").await;
    shop.site.edit_config("[resources.shop]", "[resources.store]");
    shop.site.edit_config("shop =", "store =");
    let problem = "[resources.shop] has left the config, but has retained copies";
    assert_contains(shop.site.run(&["bootstrap"]).await.expect_exit(0).stderr, problem);

    let shop = shop.restart(async |site| site).await;
    assert_contains(shop.site.run(&["doctor"]).await.expect_exit(1).stdout, problem);
    assert_contains(&shop.reconcile(&[]).await[0], problem);
}

#[tokio::test]
async fn reconcile_does_not_recreate_a_missing_copy_that_the_tenant_is_leaving() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config("[tiers.full]\nresources = { shop = 'silo', app = 'silo' }");
    let failing = "if when deprovision; then test -e fixed; fi";
    let site = site.with_script("app", "depends_on = ['shop']", failing);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "full").await;
    let written = shop.write_rows(&acme, 3).await;
    shop.change_tier(&acme, "pool", "failed").await;
    let outgoing = shop.registry_rows(&acme, "shop", "outgoing").await.remove(0);
    let file = std::path::PathBuf::from(text(&outgoing["outputs"]["path"]));
    std::fs::remove_file(&file).unwrap();

    let findings = shop.reconcile(&["--recreate-missing"]).await.join("\n");
    assert_contains(findings, "the silo that it is leaving no longer exists");
    shop.wait_until_idle().await;
    assert!(!file.exists());

    shop.site.write("fixed", "");
    shop.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(0);
    assert_eq!(shop.row_ids(&acme).await, written);
}
