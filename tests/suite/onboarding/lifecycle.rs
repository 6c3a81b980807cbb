//! Suspension, tier changes and offboarding, including a failure in each of their steps.

use crate::harness::api::new_tenant;
use crate::harness::faults::{CAUSE, Fault, Faults};
use crate::harness::inventory::{added, inventory};
use crate::harness::sqlite::{database_file, query};
use crate::harness::*;

async fn site() -> Site {
    Site::new()
        .await
        .with_config(include_str!("tiers.toml"))
        .with_script("kept", "depends_on = ['orders']", "")
        .with_script("old", "", "")
        .with_script("new", "", "")
}

async fn server_with_faults() -> (TestServer, Faults) {
    let faults = Faults::default();
    (TestServer::with_hooks(site().await, faults.hooks()).await, faults)
}

/// Writes an order to the tenant's current database, as its application would. Returns how many
/// orders the tenant then has.
async fn add_order(server: &TestServer, tenant: &Tenant) -> i64 {
    let file = database_file(server, tenant).await;
    let id = &tenant.id;
    let order_id = uuid::Uuid::new_v4().as_u64_pair().0 >> 2;
    let sql = format!(
        "INSERT INTO orders VALUES ({order_id}, '{id}', 'tea');
         SELECT count(*) FROM orders WHERE tenant_id = '{id}'"
    );
    query(&file, &sql).await.unwrap()
}

#[tokio::test]
async fn a_tier_change_that_fails_in_any_step_loses_no_data_and_can_be_completed() {
    let (server, faults) = server_with_faults().await;

    // A tier change without faults shows which steps there are, and what one change adds.
    let reference = server.onboard("Model", "small").await;
    let before = inventory(&server).await;
    let workflow = server.change_tier(&reference, "large", "completed").await;
    let added_by_one_change = added(&before, inventory(&server).await);
    // These are the new silo's file, the job that later deletes the tenant's rows from the pool,
    // and the registry's entry for those retained rows.
    assert_eq!(
        added_by_one_change,
        ["files", "outbox", "resources"].map(|what| (what.to_owned(), 1))
    );

    let mut is_after_switch = false;
    for step in field_values(&workflow["steps"], "state") {
        for fault in [Fault::Before, Fault::After] {
            let tenant = server.onboard(&format!("{step} {fault:?}"), "small").await;
            add_order(&server, &tenant).await;
            let before = inventory(&server).await;
            let file = database_file(&server, &tenant).await;

            faults.inject(step, fault);
            let status = if is_after_switch { "failed" } else { "rolled_back" };
            assert_eq!(server.change_tier(&tenant, "large", status).await["error"], CAUSE);
            assert_eq!(add_order(&server, &tenant).await, 2);
            faults.clear();

            if is_after_switch {
                // The failed change blocks any other, until an admin retries it.
                server
                    .post(&tenant.route("/tier-change"), json!({"tier": "small"}))
                    .await
                    .expect(409);
                server.post_empty(&tenant.route("/tier-change/retry")).await.expect(202);
                server.wait_for_status(&tenant.route("/tier-change"), "completed").await;
            } else {
                // The change has rolled itself back, and can be started again.
                assert_eq!(server.get_ok(&tenant.route("")).await["tier"], "small");
                assert_eq!(server.get_ok(&tenant.route("/billing")).await["tier"], "small");
                assert_eq!(inventory(&server).await, before);
                assert_eq!(database_file(&server, &tenant).await, file);
                server.change_tier(&tenant, "large", "completed").await;
            }

            assert_eq!(
                added(&before, inventory(&server).await),
                added_by_one_change,
                "{step} {fault:?}"
            );
            assert_eq!(add_order(&server, &tenant).await, 3);
            let events = server.event_types(&tenant).await;
            assert_eq!(events.iter().filter(|name| *name == "tenant.tier_changed").count(), 1);
        }
        is_after_switch |= step == "TIER_SWITCHED";
    }
}

#[tokio::test]
async fn an_offboarding_that_fails_in_any_step_can_be_finished_and_leaves_nothing() {
    let (server, faults) = server_with_faults().await;
    let empty_inventory = inventory(&server).await;
    let reference = server.tenant_with_admin("Model", "large").await;
    let workflow = server.offboard(&reference, "completed").await;
    assert_eq!(inventory(&server).await, empty_inventory);

    for step in field_values(&workflow["steps"], "state") {
        for (fault, tier) in [(Fault::Before, "small"), (Fault::After, "large")] {
            let tenant = server.tenant_with_admin("Acme", tier).await;
            add_order(&server, &tenant).await;
            faults.inject(step, fault);
            assert_eq!(server.offboard(&tenant, "failed").await["error"], CAUSE);
            assert_ne!(server.get_ok(&tenant.route("")).await["status"], "deleted");

            faults.clear();
            server.post_empty(&tenant.route("/offboarding/retry")).await.expect(202);
            let offboarding =
                server.wait_for_status(&tenant.route("/offboarding"), "completed").await;
            assert_eq!(offboarding["receipt"]["users"], 1);
            assert_eq!(inventory(&server).await, empty_inventory, "{step} {fault:?}");
        }
    }

    let pool = server.site.path("data/resources/orders/pool.db").display().to_string();
    assert_eq!(query(&pool, "SELECT count(*) FROM orders").await.unwrap(), 0);
}

#[tokio::test]
async fn a_tier_change_has_a_plan_and_reaches_tokens_billing_and_provisioners() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "small").await;
    let application = server.relying_party().await;
    let tokens = application.sign_in(&acme.admin, &[]).await;

    // A dry run shows the plan, and starts no workflow.
    let plan =
        server.cli(&["tenant", "set-tier", "acme", "large", "--dry-run", "--json"]).await.json();
    assert_eq!(field_values(&plan["resources"], "resource"), ["kept", "new", "old", "orders"]);
    assert_eq!(field_values(&plan["resources"], "change"), ["keep", "add", "remove", "move"]);
    server.get(&acme.route("/tier-change")).await.expect(404);

    // The provisioner of the kept resource saves its input, to show what it is told.
    server.site.write("calls", "");
    server.site.script("kept", r#"cp "$TENANTRY_INPUT" kept.json"#);
    let tenant =
        server.cli(&["tenant", "set-tier", "acme", "large", "--wait", "--json"]).await.json();
    assert_eq!(tenant["tier"], "large");
    let calls = ["new provision", "kept update", "old deprovision", "old check"];
    assert_eq!(server.site.calls(), calls.map(|call| format!("{call} silo acme")));
    let input: Value = server.site.read("kept.json").parse().unwrap();
    assert_eq!(input["tenant"]["tier"], "large");
    assert_eq!(
        input["dependencies"]["orders"]["outputs"]["path"],
        database_file(&server, &acme).await
    );

    assert_eq!(application.refresh(&tokens).await.access()["tenant_tier"], "large");
    assert_eq!(server.get_ok(&acme.route("/billing")).await["price"], "p");

    server
        .post(&acme.route("/tier-change"), json!({"tier": "large"}))
        .await
        .expect_error(409, "same_tier");
    server
        .post(&acme.route("/tier-change"), json!({"tier": "gold"}))
        .await
        .expect_invalid(&["tier"]);
}

#[tokio::test]
async fn one_workflow_runs_at_a_time_but_suspension_always_works() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "small").await;
    let application = server.relying_party().await;
    let tokens = application.sign_in(&acme.admin, &[]).await;

    // The tier change waits in a provisioner until the test creates the file `go`.
    server.site.script("new", "wait_for go");
    server.post(&acme.route("/tier-change"), json!({"tier": "large"})).await.expect(202);
    server
        .post(&acme.route("/tier-change"), json!({"tier": "basic"}))
        .await
        .expect_error(409, "workflow_running");
    server.delete(&acme.route("")).await.expect_error(409, "workflow_running");
    let resources = server.get_ok(&acme.route("/resources")).await;
    assert_eq!(field_values(&resources, "role"), ["current"; 3]);

    // Suspending works meanwhile, and a second time changes nothing.
    for _ in 0..2 {
        let tenant = server.cli(&["tenant", "suspend", "acme", "--json"]).await.json();
        assert_eq!(tenant["status"], "suspended");
    }
    application.try_refresh(&tokens).await.expect_error(400, "invalid_grant");

    // The end of the tier change does not lift the suspension.
    server.site.write("go", "");
    server.wait_for_status(&acme.route("/tier-change"), "completed").await;
    assert_eq!(server.get_ok(&acme.route("")).await["status"], "suspended");
    let tenant = server.cli(&["tenant", "resume", "acme", "--json"]).await.json();
    assert_eq!(tenant["status"], "active");
    application.refresh(&tokens).await;
    let events = server.event_types(&acme).await;
    assert_eq!(events.iter().filter(|name| *name == "tenant.suspended").count(), 1);
}

#[tokio::test]
async fn an_offboarding_can_be_cancelled_until_its_retention_ends() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "large").await;
    let before = inventory(&server).await;
    server.delete(&acme.route("?retention=soon")).await.expect_invalid(&["retention"]);
    server.delete(&acme.route("?retension=0s")).await.expect_invalid(&["retension"]);

    // The default retention is 30 days, so resuming on day 29 brings everything back.
    assert_eq!(server.delete(&acme.route("")).await.expect(202)["status"], "offboarding");
    server.delete(&acme.route("?retention=0s")).await.expect_error(409, "workflow_running");
    server.advance_clock(TimeDelta::days(29));
    assert_eq!(server.get_ok(&acme.route("/offboarding")).await["status"], "waiting");
    assert_eq!(server.post_empty(&acme.route("/resume")).await.expect(200)["status"], "active");
    assert_eq!(inventory(&server).await, before);

    // Cancelling, unlike resuming, keeps an earlier suspension.
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    server.cli(&["tenant", "offboard", "acme", "--retention", "7d", "--wait"]).await.expect_exit(0);
    let tenant = server.post_empty(&acme.route("/offboarding/cancel")).await.expect(200);
    assert_eq!(tenant["status"], "suspended");

    // Once the removal of resources has begun, it is too late.
    server.site.script("new", "wait_for go");
    server.delete(&acme.route("?retention=7d")).await.expect(202);
    server.advance_clock(TimeDelta::days(7));
    server.site.wait_for_call("new deprovision silo acme").await;
    server.post_empty(&acme.route("/resume")).await.expect_error(409, "too_late");
    server.site.write("go", "");
    server.wait_for_status(&acme.route(""), "deleted").await;
    server.post_empty(&acme.route("/resume")).await.expect_error(409, "tenant_deleted");
}

#[tokio::test]
async fn offboarding_erases_personal_data_and_keeps_a_receipt() {
    let server = TestServer::start_on(site().await).await;
    let admin = json!({"email": "zebedee@private.test", "name": "Zebedee"});
    let body =
        json!({"name": "Acme", "tier": "small", "admin": admin, "metadata": {"owner": "Zebedee"}});
    let acme = server.start_onboarding(body).await;
    server.accept_invitation(&acme.admin).await;
    let other = server.tenant_with_admin("Other", "basic").await;
    server.add_user(&acme, &other.admin, "tenant_user").await;
    let as_admin = server.as_user(&acme, &acme.admin).await;
    as_admin
        .post(&acme.route("/users"), json!({"email": "zebedee.junior@x.test"}))
        .await
        .expect(201);
    assert!(!server.tables_containing("zebedee").await.is_empty());

    // This provisioner reports nothing when it is checked, so its removal cannot be verified.
    server.site.script("old", "if when check; then exit 0; fi");
    let receipt = server.offboard(&acme, "completed").await["receipt"].take();
    assert_empty(&server.tables_containing("zebedee").await);
    assert_eq!(field_values(&receipt["resources"], "name"), ["kept", "old", "orders"]);
    assert_eq!(receipt["users"], json!(3));
    let verified: Vec<_> = (0..3).map(|index| &receipt["resources"][index]["verified"]).collect();
    assert_eq!(verified, [true, false, true]);

    // Acme's other user keeps their account for their own tenant, and the slug is free again.
    server.as_user(&other, &other.admin).await.get_ok(&other.route("")).await;
    assert_eq!(server.onboard("Acme", "basic").await.slug, "acme");
}

#[tokio::test]
async fn a_tenant_is_deleted_only_after_a_check_shows_that_its_resources_are_gone() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.onboard("Acme", "small").await;

    // This provisioner reports success without removing anything.
    server.site.script("old", "if when deprovision; then exit 0; fi");
    let failed = server
        .cli(&["tenant", "offboard", "acme", "--retention", "0s", "--wait"])
        .await
        .expect_exit(1);
    assert_contains(failed.stderr, "old: it still exists after it was deprovisioned");
    assert_eq!(server.get_ok(&acme.route("")).await["status"], "offboarding");

    server.site.script("old", "");
    let tenant = server.cli(&["tenant", "retry", "acme", "--wait", "--json"]).await.json();
    assert_eq!(tenant["status"], "deleted");
    assert_empty(&server.site.files("made"));
}

#[tokio::test]
async fn offboarding_supersedes_a_failed_workflow() {
    let (server, faults) = server_with_faults().await;
    let empty_inventory = inventory(&server).await;

    // Offboarding replaces a failed onboarding.
    faults.inject("USER_CREATED", Fault::Before);
    let unfinished = server.start_onboarding(new_tenant("Unfinished", "large")).await;
    server.wait_for_onboarding(&unfinished, "failed").await;
    server.delete(&unfinished.route("")).await.expect(202);
    server.wait_for_status(&unfinished.route(""), "deleted").await;
    server
        .post_empty(&unfinished.route("/onboarding/retry"))
        .await
        .expect_error(409, "workflow_superseded");
    assert_empty(&server.tables_containing(&unfinished.admin).await);

    // It replaces a failed tier change too, which comes back if the offboarding is cancelled.
    faults.clear();
    let acme = server.tenant_with_admin("Acme", "small").await;
    faults.inject("OLD_RESOURCES_RETIRED", Fault::Before);
    server.change_tier(&acme, "large", "failed").await;
    server.delete(&acme.route("")).await.expect(202);
    let resumed = server.post_empty(&acme.route("/resume")).await.expect(200);
    assert_eq!(text(&resumed["workflow"]["kind"]), "tier_change");
    assert_eq!(text(&resumed["workflow"]["status"]), "failed");
    server.offboard(&acme, "completed").await;
    assert_eq!(inventory(&server).await, empty_inventory);
}
