//! Suspension, tier changes and offboarding, with every step repeated and failed in turn.

use crate::harness::api::new_tenant;
use crate::harness::faults::{CAUSE, Fault, Faults};
use crate::harness::*;
use crate::onboarding::steps::{added, belongings};
use crate::provisioning::sqlite_driver::{file_of, query};

/// From `small` to `large`, one resource moves, one is kept, one is added and one is removed.
async fn site() -> Site {
    let tiers = "[tiers.small]\nresources = { orders = 'pool', kept = 'silo', old = 'silo' }
                 [tiers.large]\nprice = 'p'\nresources = { orders = 'silo', kept = 'silo', new = \
                 'silo' }";
    let site = Site::new().await.with(tiers).with_script("kept", "depends_on = ['orders']", "");
    site.with_script("old", "", "").with_script("new", "", "")
}

async fn faulty_plane() -> (Plane, Faults) {
    let faults = Faults::default();
    (Plane::with_hooks(site().await, faults.hooks()).await, faults)
}

/// Adds an order where the registry says that the tenant lives, and gives how many it has.
async fn order(plane: &Plane, tenant: &Tenant) -> i64 {
    let (file, id) = (file_of(plane, tenant).await, &tenant.id);
    let key = uuid::Uuid::new_v4().as_u64_pair().0 >> 2;
    let sql = format!(
        "INSERT INTO orders VALUES ({key}, '{id}', 'tea');
         SELECT count(*) FROM orders WHERE tenant_id = '{id}'"
    );
    query(&file, &sql).await.unwrap()
}

#[tokio::test]
async fn a_tier_change_that_fails_in_any_step_leaves_the_tenant_whole() {
    let (plane, faults) = faulty_plane().await;
    let model = plane.onboard("Model", "small").await;
    let before = belongings(&plane).await;
    let steps = plane.change_tier(&model, "large", "completed").await;
    let one_change = added(&before, belongings(&plane).await);
    // The new silo, and the old share of the pool with the job that removes it later.
    assert_eq!(one_change, ["files", "outbox", "resources"].map(|what| (what.to_owned(), 1)));

    let mut is_switched = false;
    for step in each(&steps["steps"], "state") {
        for fault in [Fault::Before, Fault::After] {
            let tenant = plane.onboard(&format!("{step} {fault:?}"), "small").await;
            order(&plane, &tenant).await;
            let (before, file) = (belongings(&plane).await, file_of(&plane, &tenant).await);
            faults.plant(step, fault);
            let ending = if is_switched { "failed" } else { "rolled_back" };
            assert_eq!(plane.change_tier(&tenant, "large", ending).await["error"], CAUSE);
            assert_eq!(order(&plane, &tenant).await, 2);
            faults.clear();
            if is_switched {
                plane.post(&tenant.at("/tier-change"), json!({"tier": "small"})).await.expect(409);
                plane.act(&tenant.at("/tier-change/retry")).await.expect(202);
                plane.reaches(&tenant.at("/tier-change"), "completed").await;
            } else {
                assert_eq!(plane.read(&tenant.at("")).await["tier"], "small");
                assert_eq!(plane.read(&tenant.at("/billing")).await["tier"], "small");
                assert_eq!(
                    (belongings(&plane).await, file_of(&plane, &tenant).await),
                    (before.clone(), file)
                );
                plane.change_tier(&tenant, "large", "completed").await;
            }
            assert_eq!(added(&before, belongings(&plane).await), one_change, "{step} {fault:?}");
            assert_eq!(order(&plane, &tenant).await, 3);
            let events = plane.events_of(&tenant).await;
            assert_eq!(events.iter().filter(|name| *name == "tenant.tier_changed").count(), 1);
        }
        is_switched |= step == "TIER_SWITCHED";
    }
}

#[tokio::test]
async fn an_offboarding_that_fails_in_any_step_can_be_finished_and_leaves_nothing() {
    let (plane, faults) = faulty_plane().await;
    let nothing = belongings(&plane).await;
    let model = plane.tenant_with_admin("Model", "large").await;
    let steps = plane.offboard(&model, "completed").await;
    assert_eq!(belongings(&plane).await, nothing);

    for step in each(&steps["steps"], "state") {
        for (fault, tier) in [(Fault::Before, "small"), (Fault::After, "large")] {
            let tenant = plane.tenant_with_admin("Acme", tier).await;
            order(&plane, &tenant).await;
            faults.plant(step, fault);
            assert_eq!(plane.offboard(&tenant, "failed").await["error"], CAUSE);
            assert_ne!(plane.read(&tenant.at("")).await["status"], "deleted");
            faults.clear();
            plane.act(&tenant.at("/offboarding/retry")).await.expect(202);
            assert_eq!(
                plane.reaches(&tenant.at("/offboarding"), "completed").await["receipt"]["users"],
                1
            );
            assert_eq!(belongings(&plane).await, nothing, "{step} {fault:?}");
        }
    }
    let pool = plane.site.path("data/resources/orders/pool.db").display().to_string();
    assert_eq!(query(&pool, "SELECT count(*) FROM orders").await.unwrap(), 0);
}

#[tokio::test]
async fn a_tier_change_has_a_plan_and_reaches_tokens_billing_and_provisioners() {
    let plane = Plane::on(site().await).await;
    let acme = plane.tenant_with_admin("Acme", "small").await;
    let application = plane.application().await;
    let tokens = application.sign_in(&acme.admin, &[]).await;
    let plan =
        plane.cli(&["tenant", "set-tier", "acme", "large", "--dry-run", "--json"]).await.json();
    assert_eq!(each(&plan["resources"], "resource"), ["kept", "new", "old", "orders"]);
    assert_eq!(each(&plan["resources"], "change"), ["keep", "add", "remove", "move"]);
    plane.get(&acme.at("/tier-change")).await.expect(404);

    plane.site.write("calls", "");
    plane.site.script("kept", r#"cp "$TENANTRY_INPUT" kept.json"#);
    let tenant =
        plane.cli(&["tenant", "set-tier", "acme", "large", "--wait", "--json"]).await.json();
    assert_eq!(tenant["tier"], "large");
    let calls = ["new provision", "kept update", "old deprovision", "old check"];
    assert_eq!(plane.site.calls(), calls.map(|call| format!("{call} silo acme")));
    let told: Value = plane.site.read("kept.json").parse().unwrap();
    assert_eq!(told["tenant"]["tier"], "large");
    assert_eq!(told["dependencies"]["orders"]["outputs"]["path"], file_of(&plane, &acme).await);
    assert_eq!(application.refresh(&tokens).await.access()["tenant_tier"], "large");
    assert_eq!(plane.read(&acme.at("/billing")).await["price"], "p");

    plane.post(&acme.at("/tier-change"), json!({"tier": "large"})).await.refused(409, "same_tier");
    plane.post(&acme.at("/tier-change"), json!({"tier": "gold"})).await.invalid(&["tier"]);
}

#[tokio::test]
async fn one_workflow_runs_at_a_time_but_suspension_always_works() {
    let plane = Plane::on(site().await).await;
    let acme = plane.tenant_with_admin("Acme", "small").await;
    let application = plane.application().await;
    let tokens = application.sign_in(&acme.admin, &[]).await;
    plane.site.script("new", "wait_for go");
    plane.post(&acme.at("/tier-change"), json!({"tier": "large"})).await.expect(202);
    plane
        .post(&acme.at("/tier-change"), json!({"tier": "basic"}))
        .await
        .refused(409, "workflow_running");
    plane.delete(&acme.at("")).await.refused(409, "workflow_running");
    assert_eq!(each(&plane.read(&acme.at("/resources")).await, "role"), ["current"; 3]);

    for _ in 0..2 {
        assert_eq!(
            plane.cli(&["tenant", "suspend", "acme", "--json"]).await.json()["status"],
            "suspended"
        );
    }
    application.try_refresh(&tokens).await.refused(400, "invalid_grant");
    plane.site.write("go", "");
    plane.reaches(&acme.at("/tier-change"), "completed").await;
    assert_eq!(plane.read(&acme.at("")).await["status"], "suspended");
    assert_eq!(plane.cli(&["tenant", "resume", "acme", "--json"]).await.json()["status"], "active");
    application.refresh(&tokens).await;
    let events = plane.events_of(&acme).await;
    assert_eq!(events.iter().filter(|name| *name == "tenant.suspended").count(), 1);
}

#[tokio::test]
async fn the_retention_can_be_cancelled_until_it_ends() {
    let plane = Plane::on(site().await).await;
    let acme = plane.tenant_with_admin("Acme", "large").await;
    let whole = belongings(&plane).await;
    plane.delete(&acme.at("?retention=soon")).await.invalid(&["retention"]);
    plane.delete(&acme.at("?retension=0s")).await.invalid(&["retension"]);
    assert_eq!(plane.delete(&acme.at("")).await.expect(202)["status"], "offboarding");
    plane.delete(&acme.at("?retention=0s")).await.refused(409, "workflow_running");
    plane.advance(TimeDelta::days(29));
    assert_eq!(plane.read(&acme.at("/offboarding")).await["status"], "waiting");
    assert_eq!(plane.act(&acme.at("/resume")).await.expect(200)["status"], "active");
    assert_eq!(belongings(&plane).await, whole);

    plane.act(&acme.at("/suspend")).await.expect(200);
    plane.cli(&["tenant", "offboard", "acme", "--retention", "7d", "--wait"]).await.exits(0);
    assert_eq!(plane.act(&acme.at("/offboarding/cancel")).await.expect(200)["status"], "suspended");

    plane.site.script("new", "wait_for go");
    plane.delete(&acme.at("?retention=7d")).await.expect(202);
    plane.advance(TimeDelta::days(7));
    plane.site.until_called("new deprovision silo acme").await;
    plane.act(&acme.at("/resume")).await.refused(409, "too_late");
    plane.site.write("go", "");
    plane.reaches(&acme.at(""), "deleted").await;
    plane.act(&acme.at("/resume")).await.refused(409, "tenant_deleted");
}

#[tokio::test]
async fn offboarding_erases_personal_data_and_keeps_a_receipt() {
    let plane = Plane::on(site().await).await;
    let admin = json!({"email": "zebedee@private.test", "name": "Zebedee"});
    let body =
        json!({"name": "Acme", "tier": "small", "admin": admin, "metadata": {"owner": "Zebedee"}});
    let acme = plane.create(body).await;
    plane.accept_invitation(&acme.admin).await;
    let other = plane.tenant_with_admin("Other", "basic").await;
    plane.add_user(&acme, &other.admin, "tenant_user").await;
    let as_admin = plane.as_user(&acme, &acme.admin).await;
    as_admin.post(&acme.at("/users"), json!({"email": "zebedee.junior@x.test"})).await.expect(201);
    assert!(!plane.tables_holding("zebedee").await.is_empty());

    plane.site.script("old", "if when check; then exit 0; fi");
    let receipt = plane.offboard(&acme, "completed").await["receipt"].take();
    assert_eq!(plane.tables_holding("zebedee").await, [""; 0]);
    assert_eq!(
        (each(&receipt["resources"], "name"), &receipt["users"]),
        (vec!["kept", "old", "orders"], &json!(3))
    );
    let verified: Vec<_> = (0..3).map(|index| &receipt["resources"][index]["verified"]).collect();
    assert_eq!(verified, [true, false, true]);
    plane.as_user(&other, &other.admin).await.read(&other.at("")).await;
    assert_eq!(plane.onboard("Acme", "basic").await.slug, "acme");
}

#[tokio::test]
async fn a_tenant_is_deleted_only_once_its_teardown_was_checked() {
    let plane = Plane::on(site().await).await;
    let acme = plane.onboard("Acme", "small").await;
    plane.site.script("old", "if when deprovision; then exit 0; fi");
    let failed =
        plane.cli(&["tenant", "offboard", "acme", "--retention", "0s", "--wait"]).await.exits(1);
    assert_has(failed.stderr, "old: it still exists after it was deprovisioned");
    assert_eq!(plane.read(&acme.at("")).await["status"], "offboarding");

    plane.site.script("old", "");
    assert_eq!(
        plane.cli(&["tenant", "retry", "acme", "--wait", "--json"]).await.json()["status"],
        "deleted"
    );
    assert_eq!(plane.site.files("made"), [""; 0]);
}

#[tokio::test]
async fn offboarding_supersedes_a_failed_workflow() {
    let (plane, faults) = faulty_plane().await;
    let nothing = belongings(&plane).await;
    faults.plant("USER_CREATED", Fault::Before);
    let unfinished = plane.create(new_tenant("Unfinished", "large")).await;
    plane.onboarding_is(&unfinished, "failed").await;
    plane.delete(&unfinished.at("")).await.expect(202);
    plane.reaches(&unfinished.at(""), "deleted").await;
    plane.act(&unfinished.at("/onboarding/retry")).await.refused(409, "workflow_superseded");
    assert_eq!(plane.tables_holding(&unfinished.admin).await, [""; 0]);

    faults.clear();
    let acme = plane.tenant_with_admin("Acme", "small").await;
    faults.plant("OLD_RESOURCES_RETIRED", Fault::Before);
    plane.change_tier(&acme, "large", "failed").await;
    plane.delete(&acme.at("")).await.expect(202);
    let resumed = plane.act(&acme.at("/resume")).await.expect(200);
    assert_eq!(
        (text(&resumed["workflow"]["kind"]), text(&resumed["workflow"]["status"])),
        ("tier_change", "failed")
    );
    plane.offboard(&acme, "completed").await;
    assert_eq!(belongings(&plane).await, nothing);
}
