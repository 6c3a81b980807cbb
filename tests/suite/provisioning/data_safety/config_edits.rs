//! A tier change follows the plan that it began with, whatever happens to the config.

use super::*;

on_both_drivers!(
    editing_the_target_tier_during_a_move_applies_only_to_later_ones,
    a_resource_that_leaves_the_config_during_a_move_stops_it,
    renaming_a_resource_in_a_tier_warns_and_retains_the_old_one,
);

async fn editing_the_target_tier_during_a_move_applies_only_to_later_ones(engine: Engine) {
    let mut shop = Installation::start(engine, Schema::PLAIN).await;
    let original = "[tiers.silo]\nresources = { shop = 'silo' }";
    for (moment, edit) in [(Moment::BeforeCopy, "shop = 'pool'"), (Moment::AfterCopy, "")] {
        let acme = shop.onboard(&format!("{moment:?}"), "pool").await;
        let written = shop.write(&acme, 50).await;
        assert!(shop.begin_paused(&acme, "silo", moment).await);
        let edited = format!("[tiers.silo]\nresources = {{ {edit} }}");
        shop.site.edit_config(original, &edited);
        let warning = shop.site.run(&["bootstrap"]).await.expect_exit(0).stderr;
        assert_contains(warning, "The edit of tiers.silo.resources applies only to later changes");
        shop = shop.restart(async |site| site).await;
        shop.go_on().await;

        shop.wait_for_status(&acme.route("/tier-change"), "completed").await;
        assert_eq!(
            field_values(&shop.get_ok(&acme.route("/resources")).await, "placement"),
            ["silo"]
        );
        shop.pass(EIGHT_DAYS).await;
        assert_eq!(shop.keys(&acme).await, written);
        shop.site.edit_config(&edited, original);
        shop = shop.restart(async |site| site).await;
    }
}

async fn a_resource_that_leaves_the_config_during_a_move_stops_it(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 5).await;
    assert!(shop.begin_paused(&acme, "silo", Moment::BeforeCopy).await);
    let config = shop.site.read("tenantry.toml");
    shop.site.edit_config("[resources.shop]", "[resources.store]");
    shop.site.edit_config("shop =", "store =");
    let refusal = shop.site.run(&["bootstrap"]).await.expect_exit(1).stderr;
    assert_contains(refusal, "the change of acme to the tier silo needs [resources.shop]");

    // An operator may restart a node without bootstrap.
    let shop = shop.restart(async |site| site).await;
    shop.post_empty(&acme.route("/tier-change/retry")).await.expect(202);
    let change = eventually("the change to miss its resource", async || {
        let change = shop.get_ok(&acme.route("/tier-change")).await;
        change["error"].to_string().contains("not in this node's config").then_some(change)
    });
    assert_eq!(change.await["current"], "DATA_MOVED");
    shop.site.write("tenantry.toml", config);
    let shop = shop.restart(async |site| site).await;
    shop.go_on().await;
    shop.wait_for_status(&acme.route("/tier-change"), "completed").await;
    assert_eq!(shop.keys(&acme).await, written);
}

async fn renaming_a_resource_in_a_tier_warns_and_retains_the_old_one(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write(&acme, 10).await;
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
    assert_eq!(shop.keys_in(&shop.retained(&acme).await[0], &acme).await, written);

    shop.site.edit_config("{ notes = 'silo' }", "{ shop = 'silo' }");
    let shop = shop.restart(async |site| site).await;
    shop.move_to(&acme, "silo").await;
    assert_eq!(shop.keys(&acme).await, written);
}
