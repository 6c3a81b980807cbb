//! Every step is safe to repeat, and a failure anywhere can be retried or rolled back.

use std::collections::BTreeMap;

use crate::harness::api::new_tenant;
use crate::harness::faults::{CAUSE, Fault, Faults};
use crate::harness::*;
use crate::e2e::story::STATES;

async fn faulty_plane() -> (Plane, Faults) {
    let faults = Faults::default();
    (Plane::with_hooks(Site::new().await, faults.hooks()).await, faults)
}

/// Everything that exists for tenants: rows, files and mail. The records of the past are left out.
pub async fn belongings(plane: &Plane) -> BTreeMap<String, i64> {
    plane.settle().await;
    let mut found = plane.census().await;
    found.retain(|table, _| !["events", "workflows"].contains(&table.as_str()));
    let files = plane.site.files("data/resources/orders");
    found.extend([
        ("tenants".into(), plane.count("tenants WHERE status <> 'deleted'").await),
        (
            "billing_accounts".into(),
            plane.count("billing_accounts WHERE cancelled_at IS NULL").await,
        ),
        ("files".into(), files.len() as i64),
        ("made by scripts".into(), plane.site.files("made").len() as i64),
        ("mail".into(), plane.site.inbox().all().len() as i64),
    ]);
    found
}

pub fn added(before: &BTreeMap<String, i64>, after: BTreeMap<String, i64>) -> Vec<(String, i64)> {
    let change = |(name, count): (String, i64)| (name.clone(), count - before[&name]);
    after.into_iter().map(change).filter(|(_, change)| *change != 0).collect()
}

#[tokio::test]
async fn repeating_or_failing_any_step_leaves_no_duplicate_and_no_leftover() {
    let (plane, faults) = faulty_plane().await;
    let plain = Plane::start().await;
    for tier in ["basic", "premium"] {
        // What one onboarding adds when nothing is repeated and nothing fails.
        let before = belongings(&plain).await;
        let model = plain.onboard(tier, tier).await;
        let one_tenant = added(&before, belongings(&plain).await);
        assert!(one_tenant.iter().all(|(_, count)| *count == 1), "{one_tenant:?}");

        let before = belongings(&plane).await;
        let repeated = plane.onboard(tier, tier).await;
        assert_eq!(added(&before, belongings(&plane).await), one_tenant);
        assert_eq!(plane.events_of(&repeated).await, plain.events_of(&model).await);

        // The first step is the request's own transaction, so it cannot fail by itself.
        let steps = plain.read(&model.at("/onboarding")).await;
        for pair in each(&steps["steps"], "state").windows(2) {
            let (reached, step) = (pair[0], pair[1]);
            for fault in [Fault::Before, Fault::After] {
                let name = format!("{tier} {step} {fault:?}");
                let before = belongings(&plane).await;
                faults.plant(step, fault);
                let tenant = plane.create(new_tenant(&name, tier)).await;
                let failed = plane.onboarding_is(&tenant, "failed").await;
                assert_eq!((text(&failed["state"]), text(&failed["error"])), (reached, CAUSE));

                plane.act(&tenant.at("/onboarding/rollback")).await.expect(202);
                plane.onboarding_is(&tenant, "rolled_back").await;
                assert_eq!(belongings(&plane).await, before, "{name}");
                assert_eq!(plane.read(&tenant.at("")).await["status"], "deleted");

                let again = plane.create(new_tenant(&name, tier)).await;
                assert_eq!(again.slug, tenant.slug);
                plane.onboarding_is(&again, "failed").await;
                faults.clear();
                plane.act(&again.at("/onboarding/retry")).await.expect(202);
                plane.onboarding_is(&again, "completed").await;
                assert_eq!(added(&before, belongings(&plane).await), one_tenant, "{name}");
            }
        }
    }
}

#[tokio::test]
async fn each_step_has_its_time_and_attempts() {
    let plane = Plane::start().await;
    let acme = plane.onboard("Acme", "premium").await;
    let onboarding = plane.read(&acme.at("/onboarding")).await;
    assert_eq!(each(&onboarding["steps"], "state"), STATES);
    let times = each(&onboarding["steps"], "completed_at").into_iter();
    assert!(times.map(|time| time.parse::<foundation::DateTime>().unwrap()).is_sorted());
    assert!(onboarding["steps"].as_array().unwrap().iter().all(|step| step["attempts"] == 1));

    let tenant = plane.read(&acme.at("")).await;
    let summary = json!({"state": "TENANT_ACTIVATED", "status": "completed", "error": null});
    assert_eq!((&tenant["status"], &tenant["onboarding"]), (&json!("active"), &summary));
    assert_eq!(tenant["billing"]["status"], "synced");
    let billing = plane.read(&acme.at("/billing")).await;
    assert_eq!((text(&billing["provider"]), text(&billing["price"])), ("manual", "price_premium"));
    assert!(billing["trial_ends_at"].is_string());
    for action in ["/onboarding/retry", "/onboarding/rollback"] {
        plane.act(&acme.at(action)).await.refused(409, "workflow_not_failed");
    }
}

#[tokio::test]
async fn a_transient_error_is_retried_without_an_admin() {
    let (plane, faults) = faulty_plane().await;
    for (place, fault, step) in
        [("USER_CREATED", Fault::Transient, 3), ("orders", Fault::InDriver, 1)]
    {
        faults.plant(place, fault);
        let tenant = plane.create(new_tenant(place, "premium")).await;
        assert_has(text(&plane.onboarding_is(&tenant, "retrying").await["error"]), CAUSE);
        faults.clear();
        let done = plane.onboarding_is(&tenant, "completed").await;
        assert!(done["steps"][step]["attempts"].as_i64().unwrap() >= 2, "{done}");
        assert_has(text(&done["steps"][step]["error"]), CAUSE);
        assert_eq!(done["error"], Value::Null);

        plane.accept_invitation(&tenant.admin).await;
        let as_admin = plane.as_user(&tenant, &tenant.admin).await;
        assert_eq!(
            as_admin.read(&tenant.at("/onboarding")).await["steps"][step]["error"],
            Value::Null
        );
    }
}

#[tokio::test]
async fn a_transient_error_that_persists_stops_as_failed() {
    let (plane, faults) = faulty_plane().await;
    for (place, fault) in [("USER_CREATED", Fault::Transient), ("orders", Fault::InDriver)] {
        faults.plant(place, fault);
        let tenant = plane.create(new_tenant(place, "premium")).await;
        eventually("the attempts to run out", async || {
            if plane.count("outbox WHERE lease_token IS NOT NULL").await == 0 {
                plane.advance(TimeDelta::minutes(5));
            }
            (plane.read(&tenant.at("/onboarding")).await["status"] == "failed").then_some(())
        })
        .await;
        faults.clear();
    }
}

#[tokio::test]
async fn a_rollback_that_fails_can_be_continued() {
    let (plane, faults) = faulty_plane().await;
    let before = belongings(&plane).await;
    for step in STATES {
        faults.plant("TENANT_ACTIVATED", Fault::Before);
        faults.plant(step, Fault::InUndo);
        let acme = plane.create(new_tenant("Acme", "premium")).await;
        plane.onboarding_is(&acme, "failed").await;
        plane.act(&acme.at("/onboarding/rollback")).await.expect(202);
        assert_eq!(plane.onboarding_is(&acme, "failed").await["current"], step);
        assert_eq!(plane.read(&acme.at("")).await["status"], "onboarding");

        faults.clear();
        plane.act(&acme.at("/onboarding/retry")).await.expect(202);
        plane.onboarding_is(&acme, "rolled_back").await;
        assert_eq!(belongings(&plane).await, before, "{step}");
    }
}

#[tokio::test]
async fn a_rollback_spares_an_account_that_belongs_to_another_tenant() {
    let (plane, faults) = faulty_plane().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    faults.plant("TENANT_ACTIVATED", Fault::Before);
    let body = json!({"name": "Second", "tier": "basic", "admin": {"email": acme.admin}});
    let second = plane.create(body).await;
    plane.onboarding_is(&second, "failed").await;

    let (application, mut visitor) = (plane.application().await, Visitor::new());
    visitor.open(&application.begin(&[("tenant", "second")]).url).await;
    visitor.sign_in(&acme.admin).await.expect(403, "not available");

    plane.act(&second.at("/onboarding/rollback")).await.expect(202);
    plane.onboarding_is(&second, "rolled_back").await;
    assert_eq!(application.sign_in(&acme.admin, &[]).await.access()["tenant_id"], acme.id);
}
