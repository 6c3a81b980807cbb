//! Tests that a running tier change follows its stored plan, even if the config is edited
//! meanwhile.

use super::*;

on_both_drivers!(
    editing_the_target_tier_during_a_move_affects_only_later_moves,
    removing_a_resource_from_the_config_stops_its_running_move,
    renaming_a_resource_in_a_tier_warns_and_retains_the_old_one,
);

async fn editing_the_target_tier_during_a_move_affects_only_later_moves(engine: Engine) {
    let mut shop = Installation::start(engine, Schema::PLAIN).await;
    let original = "[tiers.silo]\nresources = { shop = 'silo' }";
    for (pause_point, edit) in
        [(PausePoint::BeforeCopy, "shop = 'pool'"), (PausePoint::AfterCopy, "")]
    {
        let acme = shop.onboard(&format!("{pause_point:?}"), "pool").await;
        let written = shop.write_rows(&acme, 50).await;
        assert!(shop.start_paused_move(&acme, "silo", pause_point).await);
        let edited = format!("[tiers.silo]\nresources = {{ {edit} }}");
        shop.site.edit_config(original, &edited);
        let warning = shop.site.run(&["bootstrap"]).await.expect_exit(0).stderr;
        assert_contains(warning, "The edit of tiers.silo.resources applies only to later changes");
        shop = shop.restart(async |site| site).await;
        shop.resume_moves().await;

        shop.wait_for_status(&acme.route("/tier-change"), "completed").await;
        assert_eq!(
            field_values(&shop.get_ok(&acme.route("/resources")).await, "placement"),
            ["silo"]
        );
        shop.let_time_pass(EIGHT_DAYS).await;
        assert_eq!(shop.row_ids(&acme).await, written);
        shop.site.edit_config(&edited, original);
        shop = shop.restart(async |site| site).await;
    }
}

async fn removing_a_resource_from_the_config_stops_its_running_move(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 5).await;
    assert!(shop.start_paused_move(&acme, "silo", PausePoint::BeforeCopy).await);

    let config = shop.site.read("tenantry.toml");
    shop.site.edit_config("[resources.shop]", "[resources.store]");
    shop.site.edit_config("shop =", "store =");
    let error = shop.site.run(&["bootstrap"]).await.expect_exit(1).stderr;
    assert_contains(error, "the change of acme to the tier silo needs [resources.shop]");

    // Bootstrap rejects the edit, but an operator can restart a node without running bootstrap.
    let shop = shop.restart(async |site| site).await;
    shop.post_empty(&acme.route("/tier-change/retry")).await.expect(202);
    let change = eventually("the change to miss its resource", async || {
        let change = shop.get_ok(&acme.route("/tier-change")).await;
        change["error"].to_string().contains("not in this node's config").then_some(change)
    });
    assert_eq!(change.await["current"], "DATA_MOVED");

    shop.site.write("tenantry.toml", config);
    let shop = shop.restart(async |site| site).await;
    shop.resume_moves().await;
    shop.wait_for_status(&acme.route("/tier-change"), "completed").await;
    assert_eq!(shop.row_ids(&acme).await, written);
}

async fn renaming_a_resource_in_a_tier_warns_and_retains_the_old_one(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write_rows(&acme, 10).await;
    shop.site.edit_config("{ shop = 'silo' }", "{ notes = 'silo' }");
    let shop = shop.restart(async |site| site).await;

    let findings = shop.reconcile(&[]).await;
    assert_eq!(findings.len(), 2);
    for advice in findings {
        assert_contains(&advice, "run `tenantry tenant set-tier acme silo`");
        assert_contains(
            &advice,
            "That removes shop: its data is retained for 7d and then destroyed",
        );
    }

    let output = shop.cli(&["tenant", "set-tier", "acme", "silo", "--wait"]).await.expect_exit(0);
    assert_contains(
        output.stderr,
        "The tenant loses shop. Its data is retained for 7d and then destroyed",
    );
    assert_eq!(shop.row_ids_in(&shop.retained_copies(&acme).await[0], &acme).await, written);

    shop.site.edit_config("{ notes = 'silo' }", "{ shop = 'silo' }");
    let shop = shop.restart(async |site| site).await;
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.row_ids(&acme).await, written);
}
