//! Tests that a registry restored from an old backup deletes nothing, and can be brought up to
//! date.

use super::*;
use crate::billing::fake::Stripe;

on_both_drivers!(
    a_move_that_was_running_in_the_backup_does_not_run_again,
    a_move_from_a_snapshot_stops_at_the_witness_records,
    an_offboarding_that_was_cancelled_after_the_backup_destroys_nothing,
    an_offboarding_from_a_snapshot_stops_at_the_witness_records,
    reconciling_a_move_that_the_backup_lacks_keeps_the_only_copy,
    a_retained_copy_that_is_live_again_is_not_purged,
    a_newer_backup_can_be_restored_after_an_older_one,
    a_tenant_from_after_the_backup_is_kept_until_it_is_imported,
    an_orphan_is_write_blocked_and_retained_before_it_is_destroyed,
    a_pool_from_after_the_backup_is_found_again,
    a_tenant_that_was_erased_after_the_backup_is_reported,
);

async fn a_move_that_was_running_in_the_backup_does_not_run_again(engine: Engine) {
    let mut shop = Installation::start(engine, Schema::PLAIN).await;
    let cases = [(PausePoint::BeforeCopy, "pool", "silo"), (PausePoint::AfterCopy, "silo", "pool")];
    for (pause_point, from, to) in cases {
        let acme = shop.onboard(&format!("From {from}"), from).await;
        let mut written = shop.write_rows(&acme, 20).await;
        assert!(shop.start_paused_move(&acme, to, pause_point).await);
        shop.back_up("during").await;
        shop.resume_moves().await;
        written.extend(shop.write_rows(&acme, 5).await);
        let live = shop.registry_rows(&acme, "shop", "current").await.remove(0);
        shop.let_time_pass(EIGHT_DAYS).await;

        shop = shop.restore("during").await;
        assert_eq!(shop.row_ids_in(&live, &acme).await, written);
        assert_eq!(shop.get_ok(&acme.route("/tier-change")).await["status"], "retrying");
        let findings = shop.reconcile(&["--release"]).await;
        assert_contains(&findings[0], "diverged: ");
        assert_eq!(shop.get_ok(&acme.route("")).await["tier"], to);
        assert_eq!(shop.get_ok(&acme.route("/billing")).await["tier"], to);
        assert_eq!(shop.get_ok(&acme.route("/tier-change")).await["status"], "completed");
        written.extend(shop.write_rows(&acme, 1).await);
        shop.let_time_pass(EIGHT_DAYS).await;
        assert_eq!(shop.row_ids(&acme).await, written);
        assert_empty(&shop.reconcile(&[]).await);
    }
}

async fn a_move_from_a_snapshot_stops_at_the_witness_records(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut written = shop.write_rows(&acme, 20).await;
    assert!(shop.start_paused_move(&acme, "silo", PausePoint::BeforeCopy).await);

    shop.back_up("during").await;
    shop.resume_moves().await;
    written.extend(shop.write_rows(&acme, 5).await);

    let shop = shop.restore_without_hold("during").await;
    let change = shop.wait_for_status(&acme.route("/tier-change"), "failed").await;
    assert_contains(
        text(&change["error"]),
        "the registry disagrees with the pool, which was left by",
    );
    assert_contains(text(&change["error"]), "run `tenantry reconcile`");

    shop.reconcile(&["--update-registry"]).await;
    assert_eq!(shop.row_ids(&acme).await, written);
    shop.move_to(&acme, "pool").await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

/// Takes the backup `leaving` while a tenant is being offboarded. Then resumes the tenant and
/// writes rows, whose ids it returns.
async fn resumed_after_a_backup(shop: &Installation, tier: &str) -> (Tenant, Vec<i64>) {
    let acme = shop.tenant_with_admin(&format!("On {tier}"), tier).await;
    shop.delete(&acme.route("?retention=1d")).await.expect(202);
    shop.wait_until_idle().await;
    shop.back_up("leaving").await;
    shop.post_empty(&acme.route("/resume")).await.expect(200);
    let written = shop.write_rows(&acme, 5).await;
    shop.let_time_pass(TimeDelta::days(2)).await;
    (acme, written.into_iter().collect())
}

async fn an_offboarding_that_was_cancelled_after_the_backup_destroys_nothing(engine: Engine) {
    let mut shop = Installation::start(engine, Schema::PLAIN).await;
    for tier in ["silo", "pool"] {
        let (acme, written) = resumed_after_a_backup(&shop, tier).await;
        shop = shop.restore("leaving").await;
        assert_eq!(shop.get_ok(&acme.route("/offboarding")).await["is_held"], true);
        assert_eq!(Vec::from_iter(shop.row_ids(&acme).await), written);
        assert_contains(&shop.reconcile(&[]).await[0], "was cancelled after the backup");

        shop.reconcile(&["--release"]).await;
        shop.let_time_pass(EIGHT_DAYS).await;
        assert_eq!(shop.get_ok(&acme.route("")).await["status"], "active");
        assert_eq!(Vec::from_iter(shop.row_ids(&acme).await), written);
        shop.as_user(&acme, &acme.admin).await.get_ok(&acme.route("")).await;
    }
}

async fn an_offboarding_from_a_snapshot_stops_at_the_witness_records(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let site = site
        .with_config("[tiers.full]\nresources = { shop = 'silo', files = 'silo', app = 'silo' }");
    let site = site.with_script("files", "", "").with_script("app", "depends_on = ['shop']", "");
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let (acme, written) = resumed_after_a_backup(&shop, "full").await;

    let shop = shop.restore_without_hold("leaving").await;
    let failed = shop.wait_for_status(&acme.route("/offboarding"), "failed").await;
    assert_contains(text(&failed["error"]), "the registry disagrees with the silo");
    assert_eq!(shop.site.files("made").len(), 2);

    shop.reconcile(&["--update-registry"]).await;
    assert_eq!(shop.get_ok(&acme.route("")).await["status"], "active");
    assert_eq!(field_values(&shop.get_ok(&acme.route("/resources")).await, "status"), ["ready"; 3]);
    assert_eq!(Vec::from_iter(shop.row_ids(&acme).await), written);
}

async fn reconciling_a_move_that_the_backup_lacks_keeps_the_only_copy(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut written = shop.write_rows(&acme, 20).await;
    shop.back_up("before").await;
    shop.move_to(&acme, "silo").await;
    written.extend(shop.write_rows(&acme, 5).await);
    shop.let_time_pass(EIGHT_DAYS).await;

    let shop = shop.restore("before").await;
    let findings = shop.reconcile(&["--remove-orphans", "--recreate-missing"]).await;
    assert_eq!(findings.len(), 1, "{findings:#?}");
    let share = "share of the pool, which the registry hands out, was emptied and closed to writes";
    assert_contains(&findings[0], share);
    assert_contains(&findings[0], "Run `tenantry reconcile --update-registry`");
    let error = shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr;
    assert_contains(error, "the registry disagrees with the pool");

    shop.reconcile(&["--update-registry"]).await;
    assert_empty(&shop.reconcile(&["--release", "--remove-orphans"]).await);
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.get_ok(&acme.route("")).await["tier"], "silo");
    written.extend(shop.write_rows(&acme, 1).await);
    assert_eq!(shop.row_ids(&acme).await, written);
}

/// Reconciling the older backup changes database passwords, so those in the newer backup are stale.
async fn a_newer_backup_can_be_restored_after_an_older_one(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "lazy = true").await;
    let mut shop = Installation::start_on(site, Schema::PLAIN).await;
    let pooled = shop.onboard("Pooled", "silo").await;
    let siloed = shop.onboard("Siloed", "notes").await;
    shop.back_up("older").await;
    shop.move_to(&pooled, "pool").await;
    shop.move_to(&siloed, "silo").await;
    let written = [shop.write_rows(&pooled, 2).await, shop.write_rows(&siloed, 2).await];
    shop.back_up("newer").await;
    for backup in ["older", "newer"] {
        shop = shop.restore(backup).await;
        shop.reconcile(&["--release"]).await;
        assert_eq!([shop.row_ids(&pooled).await, shop.row_ids(&siloed).await], written, "{backup}");
    }
}

async fn a_retained_copy_that_is_live_again_is_not_purged(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let mut written = shop.write_rows(&acme, 3).await;
    shop.move_to(&acme, "notes").await;
    shop.back_up("removed").await;
    shop.move_to(&acme, "pool").await;
    written.extend(shop.write_rows(&acme, 3).await);
    shop.let_time_pass(EIGHT_DAYS).await;

    let shop = shop.restore_without_hold("removed").await;
    assert_contains(text(&shop.retained_copies(&acme).await[0]["error"]), "the registry disagrees");
    shop.reconcile(&["--update-registry"]).await;
    assert_eq!(shop.row_ids(&acme).await, written);
    assert_eq!(field_values(&shop.get_ok(&acme.route("/resources")).await, "name"), ["shop"]);
}

async fn a_tenant_from_after_the_backup_is_kept_until_it_is_imported(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    shop.back_up("early").await;
    let mut tenants = Vec::new();
    for tier in ["pool", "silo"] {
        let tenant = shop.onboard(&format!("Late {tier}"), tier).await;
        tenants.push((shop.write_rows(&tenant, 4).await, tenant, tier));
    }

    let shop = shop.restore("early").await;
    let findings = shop.reconcile(&["--release"]).await.join("\n");
    assert_contains(&findings, "(late-silo, on the tier silo), which the registry does not have");
    shop.let_time_pass(TimeDelta::days(100)).await;
    for (mut written, tenant, tier) in tenants {
        assert_contains(&findings, &tenant.id);
        shop.import(&tenant, tier).await;
        written.extend(shop.write_rows(&tenant, 1).await);
        assert_eq!(shop.row_ids(&tenant).await, written);
    }
    assert_empty(&shop.reconcile(&[]).await);
}

async fn an_orphan_is_write_blocked_and_retained_before_it_is_destroyed(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    shop.back_up("early").await;
    let late = shop.onboard("Late", "silo").await;
    let written = shop.write_rows(&late, 4).await;

    let shop = shop.restore("early").await;
    let findings = shop.reconcile(&["--release", "--remove-orphans"]).await;
    assert_contains(&findings[0], "Its data of shop is closed to writes, and destroyed after 7d");
    let orphan = shop.get_ok("/resources?role=retained").await["items"][0].take();
    assert_eq!(orphan["former_tenant_id"], late.id);
    assert_eq!(shop.row_ids_in(&orphan, &late).await, written);

    let connection = shop.connect(&orphan, &late).await.unwrap();
    connection.insert(&installation::new_row_ids(1)).await.unwrap_err();
    assert_empty(&shop.reconcile(&[]).await);

    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.get_ok("/resources?role=retained").await["items"], json!([]));
    assert_empty(&shop.reconcile(&[]).await);
}

async fn a_pool_from_after_the_backup_is_found_again(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "lazy = true").await;
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let mut written = shop.write_rows(&acme, 3).await;
    shop.back_up("early").await;
    shop.move_to(&acme, "pool").await;
    written.extend(shop.write_rows(&acme, 3).await);
    shop.let_time_pass(EIGHT_DAYS).await;

    let shop = shop.restore("early").await;
    let newcomer = shop.start_onboarding(api::new_tenant("Newcomer", "pool")).await;
    let failed = shop.wait_for_onboarding(&newcomer, "failed").await;
    assert_contains(text(&failed["error"]), "it has a pool already");

    let findings = shop.reconcile(&["--remove-orphans"]).await;
    assert_contains(findings.join("\n"), "is its pool, which the registry does not know");
    shop.reconcile(&["--release"]).await;
    shop.cli(&["tenant", "retry", "newcomer", "--wait"]).await.expect_exit(0);
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

async fn a_tenant_that_was_erased_after_the_backup_is_reported(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write_rows(&acme, 3).await;
    shop.back_up("before").await;
    shop.offboard(&acme, "completed").await;

    let shop = shop.restore("before").await;
    assert_contains(&shop.reconcile(&["--release"]).await[0], "was emptied and closed to writes");
    assert_contains(&shop.reconcile(&[]).await[0], "run `tenantry tenant offboard acme` again");
    shop.offboard(&acme, "completed").await;
    assert_empty(&shop.reconcile(&[]).await);
}

#[tokio::test]
async fn a_restored_installation_signs_users_in_but_holds_jobs_that_delete_or_charge() {
    let hooks = server::hooks();
    let stripe = Stripe::new(hooks.clock.clone());
    stripe.go_online().await;
    let tiers = "[tiers.team]\nprice = 'price_team'\nresources = { files = 'silo' }\n[tiers.free]";
    let site = Site::new().await.with_config(tiers).with_script("files", "", "");
    let site = crate::billing::with_stripe(site, stripe.port);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let staying = shop.tenant_with_admin("Stays", "team").await;
    let leaving = shop.onboard("Leaves", "team").await;
    shop.wait_until_idle().await;
    shop.back_up("backup").await;

    let shop = shop.restore("backup").await;
    shop.as_user(&staying, &staying.admin).await.get_ok(&staying.route("")).await;
    let requests = stripe.requests("POST").len() + stripe.requests("DELETE").len();
    let newcomer = shop.onboard("Newcomer", "team").await;
    let command = ["tenant", "offboard", "leaves", "--retention", "0s", "--wait"];
    assert_contains(
        shop.cli(&command).await.expect_exit(1).stderr,
        "`tenantry reconcile --release`",
    );

    let command = ["tenant", "set-tier", "stays", "free", "--wait"];
    assert_contains(shop.cli(&command).await.expect_exit(1).stderr, "the tier change is held");
    shop.wait_until_idle().await;
    assert_eq!(shop.site.files("made").len(), 3);
    assert_eq!(stripe.requests("POST").len() + stripe.requests("DELETE").len(), requests);

    // The operator learns of the hold from doctor, the log, the console and reconcile.
    assert_contains(shop.site.run(&["doctor"]).await.stdout, "held since it was restored");
    let (second, _) = shop.second_node().await;
    let is_logged = async || second.log().contains("restored from a backup").then_some(());
    eventually("the warning in the log", is_logged).await;
    drop(second);
    let mut console = shop.sign_in_to_console().await;
    console.expect(200, "This installation was restored from a backup, and is held");
    console.open("/console").await.expect(200, "all changes at Stripe wait");
    console.follow("See what to do").await.expect(200, "tenantry reconcile --release");
    let findings = shop.reconcile(&[]).await.join("\n");
    assert_contains(&findings, "destroys its resources (files in its silo) at once");
    assert_contains(&findings, "the tier change of stays takes files in its silo out of use");
    assert_eq!(shop.site.files("made").len(), 3);

    // After the hold ends, the held work finishes.
    shop.reconcile(&["--release"]).await;
    shop.wait_for_status(&leaving.route("/offboarding"), "completed").await;
    shop.wait_for_status(&staying.route("/tier-change"), "completed").await;
    shop.wait_for_status(&newcomer.route("/billing"), "synced").await;
    assert_eq!(stripe.customers_of(&newcomer).len(), 1);
    assert_eq!(shop.site.files("made").len(), 1);
    assert!(!shop.site.run(&["doctor"]).await.stdout.contains("held"));
}

#[tokio::test]
async fn rolling_back_an_onboarding_from_the_backup_retains_what_may_have_gone_live() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config("[tiers.full]\nresources = { shop = 'silo', app = 'silo' }");
    let failing = "if when provision; then test -e fixed; fi";
    let site = site.with_script("app", "depends_on = ['shop']", failing);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.start_onboarding(api::new_tenant("Acme", "full")).await;
    shop.wait_for_onboarding(&acme, "failed").await;
    shop.back_up("failed").await;
    shop.site.write("fixed", "");
    shop.cli(&["tenant", "retry", "acme", "--wait"]).await.expect_exit(0);
    let written = shop.write_rows(&acme, 3).await;

    let shop = shop.restore("failed").await;
    shop.reconcile(&["--release"]).await;
    shop.cli(&["tenant", "rollback", "acme", "--wait"]).await.expect_exit(0);
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_eq!(shop.row_ids_in(&shop.retained_copies(&acme).await[0], &acme).await, written);
    assert_eq!(shop.site.files("made").len(), 1);
}

#[tokio::test]
async fn files_that_were_restored_to_another_folder_are_found_there() {
    let shop = Installation::start(Engine::Sqlite, Schema::PLAIN).await;
    let pooled = shop.onboard("Pooled", "pool").await;
    let siloed = shop.onboard("Siloed", "silo").await;
    let written = [shop.write_rows(&pooled, 2).await, shop.write_rows(&siloed, 2).await];
    let shop = shop
        .restart(async |site| {
            std::fs::rename(site.path("data/resources/shop"), site.path("elsewhere")).unwrap();
            site.set("resources.shop.folder", "elsewhere")
        })
        .await;
    let findings = shop.reconcile(&["--recreate-missing", "--remove-orphans"]).await;
    assert_eq!(findings.len(), 2, "{findings:#?}");
    assert_contains(&findings[0], "its file is now");

    shop.reconcile(&["--update-registry"]).await;
    assert_eq!([shop.row_ids(&pooled).await, shop.row_ids(&siloed).await], written);
    assert_empty(&shop.reconcile(&[]).await);
}

#[tokio::test]
async fn a_script_resource_that_was_revived_after_the_backup_is_not_destroyed() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config("[tiers.full]\nresources = { shop = 'pool', files = 'silo' }");
    let site = site.with_script("files", "keep_removed = '7d'", "");
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "full").await;
    let made = shop.site.files("made");
    assert_eq!(made.len(), 1);

    shop.move_to(&acme, "pool").await;
    shop.back_up("removed").await;
    shop.move_to(&acme, "full").await;
    shop.let_time_pass(EIGHT_DAYS).await;

    let shop = shop.restore("removed").await;
    let findings = shop.reconcile(&["--release"]).await.join("\n");
    assert_contains(findings, "its tier has it; run `tenantry tenant set-tier acme full`");
    shop.let_time_pass(EIGHT_DAYS).await;
    shop.move_to(&acme, "full").await;
    assert_eq!(shop.site.files("made"), made);
}

#[tokio::test]
async fn a_script_that_was_running_during_the_backup_does_not_block_the_release() {
    let site = installation::site(Engine::Sqlite, Schema::PLAIN, "").await;
    let site = site.with_config(
        "[tiers.a]\nresources = { shop = 'pool', files = 'silo' }
         [tiers.b]\nresources = { shop = 'silo', files = 'bridge' }",
    );
    let site = site.with_script("files", "", "if when move; then wait_for go; fi");
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "a").await;
    shop.post(&acme.route("/tier-change"), json!({"tier": "b"})).await.expect(202);
    shop.site.wait_for_call("files move bridge acme").await;
    shop.back_up("during").await;
    shop.site.write("go", "");
    shop.wait_until_idle().await;
    // The jobs in the backup still have their leases, so let those expire.
    shop.advance_clock(TimeDelta::minutes(1));

    let shop = shop.restore("during").await;
    let released = shop.cli(&["reconcile", "--release"]).await.stdout;
    assert_contains(&released, "an earlier run may still be going");
    assert_contains(&released, "The installation is released");
    assert_eq!(shop.get_ok(&acme.route("")).await["tier"], "b");
}
