//! What a tenant leaves is closed to writes, kept, brought back or purged.

use sqlx::{Connection, Executor};

use super::installation::new_keys;
use super::*;

on_both_drivers!(
    a_move_retains_the_old_copy_until_its_time,
    a_stale_copy_is_never_taken_for_the_live_one,
    a_removed_resource_comes_back_in_any_placement_and_at_the_current_version,
    a_stale_copy_outlives_its_time_if_the_live_one_is_lost,
    an_operator_purges_what_is_retained_and_nothing_else,
    the_end_of_an_offboarding_removes_retained_copies_too,
    without_a_time_to_keep_the_old_copy_is_destroyed_at_once,
);

async fn assert_closed(shop: &Installation, row: &Value, tenant: &Tenant) {
    let write = shop.connect(row, tenant).await.unwrap().insert(&new_keys(1)).await;
    assert_contains(write.unwrap_err().to_string(), "look its resource up again");
}

async fn a_move_retains_the_old_copy_until_its_time(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 10).await;
    let change = shop.move_to(&acme, "silo").await;
    shop.pass(TimeDelta::days(3)).await;
    shop.move_to(&acme, "bridge").await;
    let stale = shop.retained(&acme).await;
    assert_eq!(change["receipt"]["retained"][0]["remove_at"], stale[0]["remove_at"]);
    assert_eq!(
        field_values(&shop.get_ok(&acme.route("/resources?name=shop")).await, "role"),
        ["current"; 2]
    );
    for row in &stale {
        assert_eq!(row["retained_because"], "moved");
        assert_eq!(shop.keys_in(row, &acme).await, written);
        assert_closed(&shop, row, &acme).await;
    }
    assert_eq!(shop.reconcile(&[]).await, [""; 0]);

    shop.pass(TimeDelta::days(3)).await;
    assert_eq!(shop.retained(&acme).await.len(), stale.len());
    shop.pass(TimeDelta::days(2)).await;
    assert_eq!(shop.retained(&acme).await, stale[1..]);
    let pool = shop.get_ok("/resources?name=shop").await["items"][0].take();
    assert_eq!(shop.keys_in(&pool, &acme).await, [].into());
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.retained(&acme).await, [Value::Null; 0]);
    assert_eq!(shop.keys(&acme).await, written);
    assert_eq!(shop.reconcile(&[]).await, [""; 0]);
}

async fn a_stale_copy_is_never_taken_for_the_live_one(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut live = shop.write(&acme, 2).await;
    for tier in ["silo", "pool", "silo", "pool"] {
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.keys(&acme).await, live, "in the {tier}");
        let connection = shop.enter(&acme, "shop").await.unwrap();
        connection.run("DELETE FROM items WHERE tenant_id = :tenant").await.unwrap();
        live = shop.write(&acme, 2).await;
    }
    assert_eq!(field_values(&json!(shop.retained(&acme).await), "placement"), ["silo", "silo"]);
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.keys(&acme).await, live);

    // With the only copy purged, the tenant starts anew, and not with its stale rows in the pool.
    shop.move_to(&acme, "silo").await;
    shop.move_to(&acme, "notes").await;
    let retained = shop.retained(&acme).await;
    let only_copy = retained.iter().find(|row| row["retained_because"] == "removed").unwrap();
    shop.cli(&["resource", "purge", text(&only_copy["id"])]).await.expect_exit(0);
    shop.move_to(&acme, "pool").await;
    assert_eq!(shop.keys(&acme).await, [].into());
}

async fn a_removed_resource_comes_back_in_any_placement_and_at_the_current_version(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let mut written = shop.write(&acme, 3).await;
    for (number, tier) in (2..).zip(["silo", "pool", "pool", "silo", "pool"]) {
        shop.move_to(&acme, "notes").await;
        let retained = shop.retained(&acme).await;
        let only_copy = retained.iter().find(|row| row["retained_because"] == "removed").unwrap();
        assert_closed(&shop, only_copy, &acme).await;
        let migration = format!("ALTER TABLE items ADD extra_{number} bigint DEFAULT {number}");
        shop.site.write(&format!("shop/000{number}_extra.sql"), migration);
        for resource in ["shop", "notes"] {
            shop.cli(&["rollout", "start", resource, "--wait"]).await.expect_exit(0);
        }

        let plan =
            shop.cli(&["tenant", "set-tier", "acme", tier, "--dry-run"]).await.expect_exit(0);
        assert_contains(plan.stdout, "shop comes back with its retained data");
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.keys(&acme).await, written, "in the {tier}");
        let sql = format!("SELECT DISTINCT extra_{number} FROM items");
        assert_eq!(shop.enter(&acme, "shop").await.unwrap().run(&sql).await.unwrap(), [number]);
        written.extend(shop.write(&acme, 1).await);
    }
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.keys(&acme).await, written);
}

/// Destroys a silo behind Tenantry's back.
pub async fn lose(silo: &Value) {
    if let Some(path) = silo["outputs"]["path"].as_str() {
        return std::fs::remove_file(path).unwrap();
    }
    let url = site::postgres_url("postgres", "postgres");
    let mut server = sqlx::PgConnection::connect(&url).await.unwrap();
    let sql = format!("DROP DATABASE {} WITH (FORCE)", text(&silo["outputs"]["database"]));
    server.execute(sqlx::AssertSqlSafe(sql)).await.unwrap();
}

async fn a_stale_copy_outlives_its_time_if_the_live_one_is_lost(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 3).await;
    shop.move_to(&acme, "silo").await;
    lose(&shop.rows(&acme, "shop", "current").await[0]).await;
    shop.pass(EIGHT_DAYS).await;

    let stale = shop.retained(&acme).await.remove(0);
    assert_contains(text(&stale["error"]), "the silo that replaced it is missing");
    let refusal = shop.cli(&["resource", "purge", text(&stale["id"])]).await.expect_exit(1).stderr;
    assert_contains(refusal, "may be the only copy of shop");
    shop.reconcile(&["--recreate-missing"]).await;
    shop.pass(EIGHT_DAYS).await;
    let kept = shop.retained(&acme).await.remove(0);
    assert_eq!((&kept["retained_because"], &kept["remove_at"]), (&json!("disputed"), &Value::Null));
    assert_eq!(shop.keys_in(&kept, &acme).await, written);
    let refusal = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.expect_exit(1).stderr;
    assert_contains(refusal, "may hold data that exists nowhere else");

    let since = shop.write(&acme, 1).await;
    shop.cli(&["resource", "revive", text(&kept["id"])]).await.expect_exit(0);
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.keys(&acme).await, written);
    let replaced = shop.retained(&acme).await.remove(0);
    assert_eq!(shop.keys_in(&replaced, &acme).await, since);
    assert_closed(&shop, &replaced, &acme).await;
    assert_contains(&shop.reconcile(&[]).await[0], "its tier has a silo");
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.keys(&acme).await, written);
}

async fn an_operator_purges_what_is_retained_and_nothing_else(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 3).await;
    shop.move_to(&acme, "silo").await;
    shop.move_to(&acme, "notes").await;
    let retained = shop.retained(&acme).await;
    let [stale, only_copy] = [&retained[0], &retained[1]].map(|row| text(&row["id"]));
    let until = &text(&retained[0]["remove_at"])[..19];
    for command in [&["resource", "list", "--role", "retained"][..], &["tenant", "show", "acme"]] {
        let printed = shop.cli(command).await.expect_exit(0).stdout;
        assert!(
            printed.lines().any(|line| line.contains(stale) && line.contains(until)),
            "{printed}"
        );
    }

    let in_use = shop.rows(&acme, "notes", "current").await.remove(0);
    let refusal = shop.cli(&["resource", "purge", text(&in_use["id"])]).await.expect_exit(1).stderr;
    assert_contains(refusal, "Only a retained one can be purged");
    let purged = shop.cli(&["resource", "purge", stale]).await.expect_exit(0);
    assert_contains(purged.stderr, "This destroys the data in the retained pool of shop");
    assert_eq!(shop.keys_in(&retained[1], &acme).await, written);

    let mut console = shop.sign_in_to_console().await;
    console.open(&format!("/console/tenants/{}", acme.id)).await.expect(200, "It is the only copy");
    console.press("Purge", &[]).await.expect(200, "It is being destroyed");
    shop.idle().await;
    shop.get(&format!("/resources/{only_copy}")).await.expect(404);
    assert_eq!(shop.reconcile(&[]).await, [""; 0]);
}

async fn the_end_of_an_offboarding_removes_retained_copies_too(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write(&acme, 3).await;
    for tier in ["silo", "notes"] {
        shop.move_to(&acme, tier).await;
    }
    let receipt = shop.offboard(&acme, "completed").await["receipt"].take();
    assert_eq!(field_values(&receipt["resources"], "placement"), ["pool", "pool", "silo"]);
    assert!(!receipt.to_string().contains(r#""verified":false"#));
    let pool = shop.get_ok("/resources?name=shop").await["items"].take();
    assert_eq!(pool.as_array().unwrap().len(), 1);
    assert_eq!(shop.keys_in(&pool[0], &acme).await, [].into());
    assert_eq!(shop.reconcile(&[]).await, [""; 0]);
}

async fn without_a_time_to_keep_the_old_copy_is_destroyed_at_once(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "keep_removed = '0s'").await;
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let plan = shop.cli(&["tenant", "set-tier", "acme", "notes", "--dry-run"]).await.expect_exit(0);
    assert_contains(plan.stdout, "The tenant loses shop. Its data is destroyed at once.");
    let change = shop.move_to(&acme, "notes").await;
    assert_eq!(field_values(&change["receipt"]["resources"], "name"), ["shop"]);
    assert_eq!(shop.retained(&acme).await, [Value::Null; 0]);
}

#[tokio::test]
async fn a_scripts_resource_is_retained_if_asked_with_what_it_depends_on() {
    let tiers = "[tiers.full]\nresources = { stack = 'silo', network = 'silo' }\n[tiers.empty]";
    let site = Site::new().await.with_config(tiers).with_script("network", "", "");
    let site = site.with_script("stack", "keep_removed = '2d'\ndepends_on = ['network']", "");
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "full").await;
    let made = shop.site.files("made");
    for tier in ["empty", "full", "empty"] {
        shop.move_to(&acme, tier).await;
        assert_eq!(shop.site.files("made"), made);
    }
    shop.site.write("calls", "");
    shop.pass(TimeDelta::days(2)).await;
    let calls = ["stack deprovision", "stack check", "network deprovision", "network check"];
    assert_eq!(shop.site.calls(), calls.map(|call| format!("{call} silo acme")));
    assert_eq!(shop.site.files("made"), [""; 0]);
}

#[tokio::test]
async fn a_change_that_is_undone_retains_again_what_it_had_brought_back() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config("[tiers.broken]\nresources = { shop = 'pool', stack = 'silo' }");
    let failing = "if when provision; then exit 1; fi";
    let site = site.with_script("stack", "depends_on = ['shop']", failing);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 3).await;
    for tier in ["silo", "notes"] {
        shop.move_to(&acme, tier).await;
    }
    let before = shop.retained(&acme).await;
    shop.change_tier(&acme, "broken", "rolled_back").await;
    let after = shop.retained(&acme).await;
    for (before, after) in before.iter().zip(&after) {
        for field in ["id", "retained_because", "remove_at"] {
            assert_eq!(before[field], after[field]);
        }
        assert_eq!(shop.keys_in(after, &acme).await, written);
        assert_closed(&shop, after, &acme).await;
    }
    assert_eq!(after.len(), 2);
}

#[tokio::test]
async fn a_scripts_stale_copy_is_removed_before_its_placement_is_made_again() {
    let tiers =
        "[tiers.a]\nresources = { files = 'silo' }\n[tiers.b]\nresources = { files = 'bridge' }";
    let by_name = "home=made/$TENANTRY_PLACEMENT-$TENANTRY_TENANT_SLUG";
    let site =
        Site::new().await.with_config(tiers).with_script("files", "keep_removed = '2d'", by_name);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "a").await;
    shop.move_to(&acme, "b").await;
    let plan = shop.cli(&["tenant", "set-tier", "acme", "a", "--dry-run"]).await.expect_exit(0);
    assert_contains(
        plan.stdout,
        "The stale copy of files that is retained in the silo is destroyed.",
    );
    shop.move_to(&acme, "a").await;
    shop.pass(EIGHT_DAYS).await;
    assert_eq!(shop.site.files("made"), ["silo-acme"]);
}

#[tokio::test]
async fn a_resource_that_leaves_the_config_before_its_retained_copies_is_reported() {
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
async fn a_copy_that_the_tenant_is_leaving_is_not_made_again_empty() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config("[tiers.full]\nresources = { shop = 'silo', app = 'silo' }");
    let failing = "if when deprovision; then test -e mended; fi";
    let site = site.with_script("app", "depends_on = ['shop']", failing);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "full").await;
    let written = shop.write(&acme, 3).await;
    shop.change_tier(&acme, "pool", "failed").await;
    let outgoing = shop.rows(&acme, "shop", "outgoing").await.remove(0);
    let file = std::path::PathBuf::from(text(&outgoing["outputs"]["path"]));
    std::fs::remove_file(&file).unwrap();

    let findings = shop.reconcile(&["--recreate-missing"]).await.join("\n");
    assert_contains(findings, "the silo that it is leaving no longer exists");
    shop.idle().await;
    assert!(!file.exists());
    shop.site.write("mended", "");
    shop.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(0);
    assert_eq!(shop.keys(&acme).await, written);
}
