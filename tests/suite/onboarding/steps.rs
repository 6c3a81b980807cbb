//! Every step is safe to repeat, and a failure anywhere can be retried or rolled back.

use crate::harness::api::new_tenant;
use crate::harness::faults::{CAUSE, Fault, Faults};
use crate::harness::inventory::{added, inventory};
use crate::harness::*;

async fn server_with_faults() -> (TestServer, Faults) {
    let faults = Faults::default();
    (TestServer::with_hooks(Site::new().await, faults.hooks()).await, faults)
}

#[tokio::test]
async fn repeating_or_failing_any_step_leaves_no_duplicate_and_no_leftover() {
    let (server, faults) = server_with_faults().await;
    let plain = TestServer::start().await;
    for tier in ["basic", "premium"] {
        // What one onboarding adds when nothing is repeated and nothing fails.
        let before = inventory(&plain).await;
        let model = plain.onboard(tier, tier).await;
        let one_tenant = added(&before, inventory(&plain).await);
        assert!(one_tenant.iter().all(|(_, count)| *count == 1), "{one_tenant:?}");

        let before = inventory(&server).await;
        let repeated = server.onboard(tier, tier).await;
        assert_eq!(added(&before, inventory(&server).await), one_tenant);
        assert_eq!(server.event_types(&repeated).await, plain.event_types(&model).await);

        // The first step is the request's own transaction, so it cannot fail by itself.
        let steps = plain.get_ok(&model.route("/onboarding")).await;
        for pair in field_values(&steps["steps"], "state").windows(2) {
            let (reached, step) = (pair[0], pair[1]);
            for fault in [Fault::Before, Fault::After] {
                let name = format!("{tier} {step} {fault:?}");
                let before = inventory(&server).await;
                faults.inject(step, fault);
                let tenant = server.start_onboarding(new_tenant(&name, tier)).await;
                let failed = server.wait_for_onboarding(&tenant, "failed").await;
                assert_eq!((text(&failed["state"]), text(&failed["error"])), (reached, CAUSE));

                server.post_empty(&tenant.route("/onboarding/rollback")).await.expect(202);
                server.wait_for_onboarding(&tenant, "rolled_back").await;
                assert_eq!(inventory(&server).await, before, "{name}");
                assert_eq!(server.get_ok(&tenant.route("")).await["status"], "deleted");

                let again = server.start_onboarding(new_tenant(&name, tier)).await;
                assert_eq!(again.slug, tenant.slug);
                server.wait_for_onboarding(&again, "failed").await;
                faults.clear();
                server.post_empty(&again.route("/onboarding/retry")).await.expect(202);
                server.wait_for_onboarding(&again, "completed").await;
                assert_eq!(added(&before, inventory(&server).await), one_tenant, "{name}");
            }
        }
    }
}

#[tokio::test]
async fn each_step_has_its_time_and_attempts() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "premium").await;
    let onboarding = server.get_ok(&acme.route("/onboarding")).await;
    assert_eq!(field_values(&onboarding["steps"], "state"), ONBOARDING_STATES);
    let times = field_values(&onboarding["steps"], "completed_at").into_iter();
    assert!(times.map(|time| time.parse::<foundation::DateTime>().unwrap()).is_sorted());
    assert!(onboarding["steps"].as_array().unwrap().iter().all(|step| step["attempts"] == 1));

    let tenant = server.get_ok(&acme.route("")).await;
    let summary = json!({"state": "TENANT_ACTIVATED", "status": "completed", "error": null});
    assert_eq!((&tenant["status"], &tenant["onboarding"]), (&json!("active"), &summary));
    assert_eq!(tenant["billing"]["status"], "synced");
    let billing = server.get_ok(&acme.route("/billing")).await;
    assert_eq!((text(&billing["provider"]), text(&billing["price"])), ("manual", "price_premium"));
    assert!(billing["trial_ends_at"].is_string());
    for action in ["/onboarding/retry", "/onboarding/rollback"] {
        server.post_empty(&acme.route(action)).await.expect_error(409, "workflow_not_failed");
    }
}

#[tokio::test]
async fn a_transient_error_is_retried_without_an_admin() {
    let (server, faults) = server_with_faults().await;
    for (place, fault, step) in
        [("USER_CREATED", Fault::Transient, 3), ("orders", Fault::InDriver, 1)]
    {
        faults.inject(place, fault);
        let tenant = server.start_onboarding(new_tenant(place, "premium")).await;
        assert_contains(
            text(&server.wait_for_onboarding(&tenant, "retrying").await["error"]),
            CAUSE,
        );
        faults.clear();
        let done = server.wait_for_onboarding(&tenant, "completed").await;
        assert!(done["steps"][step]["attempts"].as_i64().unwrap() >= 2, "{done}");
        assert_contains(text(&done["steps"][step]["error"]), CAUSE);
        assert_eq!(done["error"], Value::Null);

        server.accept_invitation(&tenant.admin).await;
        let as_admin = server.as_user(&tenant, &tenant.admin).await;
        assert_eq!(
            as_admin.get_ok(&tenant.route("/onboarding")).await["steps"][step]["error"],
            Value::Null
        );
    }
}

#[tokio::test]
async fn a_transient_error_that_persists_stops_as_failed() {
    let (server, faults) = server_with_faults().await;
    for (place, fault) in [("USER_CREATED", Fault::Transient), ("orders", Fault::InDriver)] {
        faults.inject(place, fault);
        let tenant = server.start_onboarding(new_tenant(place, "premium")).await;
        eventually("the attempts to run out", async || {
            if server.count_rows("outbox WHERE lease_token IS NOT NULL").await == 0 {
                server.advance_clock(TimeDelta::minutes(5));
            }
            (server.get_ok(&tenant.route("/onboarding")).await["status"] == "failed").then_some(())
        })
        .await;
        faults.clear();
    }
}

#[tokio::test]
async fn a_rollback_that_fails_can_be_continued() {
    let (server, faults) = server_with_faults().await;
    let before = inventory(&server).await;
    for step in ONBOARDING_STATES {
        faults.inject("TENANT_ACTIVATED", Fault::Before);
        faults.inject(step, Fault::InUndo);
        let acme = server.start_onboarding(new_tenant("Acme", "premium")).await;
        server.wait_for_onboarding(&acme, "failed").await;
        server.post_empty(&acme.route("/onboarding/rollback")).await.expect(202);
        assert_eq!(server.wait_for_onboarding(&acme, "failed").await["current"], step);
        assert_eq!(server.get_ok(&acme.route("")).await["status"], "onboarding");

        faults.clear();
        server.post_empty(&acme.route("/onboarding/retry")).await.expect(202);
        server.wait_for_onboarding(&acme, "rolled_back").await;
        assert_eq!(inventory(&server).await, before, "{step}");
    }
}

#[tokio::test]
async fn a_rollback_spares_an_account_that_belongs_to_another_tenant() {
    let (server, faults) = server_with_faults().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    faults.inject("TENANT_ACTIVATED", Fault::Before);
    let body = json!({"name": "Second", "tier": "basic", "admin": {"email": acme.admin}});
    let second = server.start_onboarding(body).await;
    server.wait_for_onboarding(&second, "failed").await;

    let (application, mut browser) = (server.relying_party().await, Browser::new());
    browser.open(&application.begin(&[("tenant", "second")]).url).await;
    browser.sign_in(&acme.admin).await.expect(403, "not available");

    server.post_empty(&second.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_onboarding(&second, "rolled_back").await;
    assert_eq!(application.sign_in(&acme.admin, &[]).await.access()["tenant_id"], acme.id);
}
