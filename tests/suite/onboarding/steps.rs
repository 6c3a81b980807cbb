//! Every onboarding step is safe to repeat, and any failure can be retried or rolled back.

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
    let faultless = TestServer::start().await;
    for tier in ["basic", "premium"] {
        // What one onboarding adds when nothing is repeated and nothing fails.
        let before = inventory(&faultless).await;
        let reference = faultless.onboard(tier, tier).await;
        let one_tenant = added(&before, inventory(&faultless).await);
        assert!(!one_tenant.is_empty());
        assert!(one_tenant.iter().all(|(_, count)| *count == 1), "{one_tenant:?}");

        // The server with fault hooks runs every step twice, and must give the same result.
        let before = inventory(&server).await;
        let repeated = server.onboard(tier, tier).await;
        assert_eq!(added(&before, inventory(&server).await), one_tenant);
        assert_eq!(server.event_types(&repeated).await, faultless.event_types(&reference).await);

        // The first step is the request's own transaction, so it cannot fail by itself.
        let steps = faultless.get_ok(&reference.route("/onboarding")).await;
        for pair in field_values(&steps["steps"], "state").windows(2) {
            let reached = pair[0];
            let step = pair[1];
            for fault in [Fault::Before, Fault::After] {
                let name = format!("{tier} {step} {fault:?}");
                let before = inventory(&server).await;
                faults.inject(step, fault);
                let tenant = server.start_onboarding(new_tenant(&name, tier)).await;
                let failed = server.wait_for_onboarding(&tenant, "failed").await;
                assert_eq!(text(&failed["state"]), reached);
                assert_eq!(text(&failed["error"]), CAUSE);

                // A rollback leaves nothing behind.
                server.post_empty(&tenant.route("/onboarding/rollback")).await.expect(202);
                server.wait_for_onboarding(&tenant, "rolled_back").await;
                assert_eq!(inventory(&server).await, before, "{name}");
                assert_eq!(server.get_ok(&tenant.route("")).await["status"], "deleted");

                // The slug is free again. This time the admin retries after the failure.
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
async fn a_completed_onboarding_shows_the_time_and_attempts_of_each_step() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "premium").await;
    let onboarding = server.get_ok(&acme.route("/onboarding")).await;
    assert_eq!(field_values(&onboarding["steps"], "state"), ONBOARDING_STATES);
    let times = field_values(&onboarding["steps"], "completed_at").into_iter();
    assert!(times.map(|time| time.parse::<foundation::DateTime>().unwrap()).is_sorted());
    for index in 0..ONBOARDING_STATES.len() {
        assert_eq!(onboarding["steps"][index]["attempts"], 1);
    }

    let tenant = server.get_ok(&acme.route("")).await;
    let summary = json!({"state": "TENANT_ACTIVATED", "status": "completed", "error": null});
    assert_eq!(tenant["status"], json!("active"));
    assert_eq!(tenant["onboarding"], summary);
    assert_eq!(tenant["billing"]["status"], "synced");

    let billing = server.get_ok(&acme.route("/billing")).await;
    assert_eq!(text(&billing["provider"]), "manual");
    assert_eq!(text(&billing["price"]), "price_premium");
    assert!(billing["trial_ends_at"].is_string());

    for action in ["/onboarding/retry", "/onboarding/rollback"] {
        server.post_empty(&acme.route(action)).await.expect_error(409, "workflow_not_failed");
    }
}

#[tokio::test]
async fn a_transient_error_is_retried_without_an_admin() {
    let (server, faults) = server_with_faults().await;
    for (target, fault, step_index) in
        [("USER_CREATED", Fault::Transient, 3), ("orders", Fault::InDriver, 1)]
    {
        faults.inject(target, fault);
        let tenant = server.start_onboarding(new_tenant(target, "premium")).await;
        let retrying = server.wait_for_onboarding(&tenant, "retrying").await;
        assert_contains(text(&retrying["error"]), CAUSE);

        faults.clear();
        let completed = server.wait_for_onboarding(&tenant, "completed").await;
        assert!(completed["steps"][step_index]["attempts"].as_i64().unwrap() >= 2, "{completed}");
        assert_contains(text(&completed["steps"][step_index]["error"]), CAUSE);
        assert_eq!(completed["error"], Value::Null);

        // The tenant's own admin does not see the error.
        server.accept_invitation(&tenant.admin).await;
        let as_admin = server.as_user(&tenant, &tenant.admin).await;
        let onboarding = as_admin.get_ok(&tenant.route("/onboarding")).await;
        assert_eq!(onboarding["steps"][step_index]["error"], Value::Null);
    }
}

#[tokio::test]
async fn a_transient_error_that_persists_fails_the_onboarding() {
    let (server, faults) = server_with_faults().await;
    for (target, fault) in [("USER_CREATED", Fault::Transient), ("orders", Fault::InDriver)] {
        faults.inject(target, fault);
        let tenant = server.start_onboarding(new_tenant(target, "premium")).await;
        wait_until("the attempts to run out", async || {
            // Skip the backoff, but only while no job runs: its lease would expire.
            if server.count_rows("outbox WHERE lease_token IS NOT NULL").await == 0 {
                server.advance_clock(TimeDelta::minutes(5));
            }
            server.get_ok(&tenant.route("/onboarding")).await["status"] == "failed"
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
async fn a_rollback_keeps_an_account_that_also_belongs_to_another_tenant() {
    let (server, faults) = server_with_faults().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    faults.inject("TENANT_ACTIVATED", Fault::Before);
    let body = json!({"name": "Second", "tier": "basic", "admin": {"email": acme.admin}});
    let second = server.start_onboarding(body).await;
    server.wait_for_onboarding(&second, "failed").await;

    // Nobody can sign in to a tenant whose onboarding has not completed.
    let application = server.relying_party().await;
    let mut browser = Browser::new();
    browser.open(&application.begin(&[("tenant", "second")]).url).await;
    browser.sign_in(&acme.admin).await.expect(403, "not available");

    server.post_empty(&second.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_onboarding(&second, "rolled_back").await;
    assert_eq!(application.sign_in(&acme.admin, &[]).await.access()["tenant_id"], acme.id);
}
