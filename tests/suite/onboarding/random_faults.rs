//! Random steps fail in random ways, and an admin retries or rolls back at random.

use fastrand::Rng;

use crate::harness::api::new_tenant;
use crate::harness::faults::{Fault, Faults};
use crate::harness::*;

/// The random choices of one seed.
struct Chaos<'a> {
    faults: &'a Faults,
    step_names: &'a [String],
    /// Chooses the tiers, and the faults with which each workflow starts.
    start_rng: Rng,
    /// Chooses what happens after a failure. It is separate, so that the number of failures in one
    /// workflow does not change how the next one starts.
    recovery_rng: Rng,
}

impl Chaos<'_> {
    fn inject_initial_faults(&mut self) {
        replace_faults(self.faults, self.step_names, 12, &mut self.start_rng);
    }

    /// Acts as the admin until the workflow at `route` ends, and returns its last status. After
    /// each failure, the faults change and the admin takes one of `actions`.
    async fn run_to_end(&mut self, server: &TestServer, route: &str, actions: &[&str]) -> String {
        loop {
            server.wait_for_jobs().await;
            let workflow = server.get_ok(route).await;
            if workflow["status"] != "failed" {
                return text(&workflow["status"]).to_owned();
            }
            assert_contains(text(&workflow["error"]), faults::CAUSE);

            replace_faults(self.faults, self.step_names, 8, &mut self.recovery_rng);
            let action = self.recovery_rng.choice(actions).unwrap();
            let response = server.post_empty(&format!("{route}/{action}")).await;
            assert!(response.status == 202 || response.body["code"] == "too_late", "{response:?}");
        }
    }
}

fn replace_faults(faults: &Faults, step_names: &[String], max_count: usize, rng: &mut Rng) {
    faults.clear();
    for _ in 0..rng.usize(..=max_count) {
        let fault = rng.choice([Fault::Before, Fault::After, Fault::InUndo]).unwrap();
        faults.inject(rng.choice(step_names).unwrap(), fault);
    }
}

/// Takes one tenant through all three workflows, to learn the names of their steps.
async fn all_step_names(server: &TestServer) -> Vec<String> {
    let tenant = server.onboard("First", "basic").await;
    let workflows = [
        server.get_ok(&tenant.route("/onboarding")).await,
        server.change_tier(&tenant, "premium", "completed").await,
        server.offboard(&tenant, "completed").await,
    ];
    let names = workflows.iter().flat_map(|workflow| field_values(&workflow["steps"], "state"));
    names.map(str::to_owned).collect()
}

async fn assert_working_on_tier(server: &TestServer, tenant: &Tenant, tier: &str, seed: u64) {
    let stored = server.get_ok(&tenant.route("")).await;
    assert_eq!(stored["status"], "active", "seed {seed}");
    assert_eq!(stored["tier"], tier, "seed {seed}");

    let placement = if tier == "basic" { "pool" } else { "silo" };
    let resources = server.get_ok(&tenant.route("/resources")).await;
    assert_eq!(field_values(&resources, "placement"), [placement], "seed {seed}");

    let users = server.get_ok(&tenant.route("/users")).await;
    assert_eq!(field_values(&users, "email"), [&tenant.admin], "seed {seed}");
}

async fn assert_fully_deleted(server: &TestServer, tenant: &Tenant, seed: u64) {
    assert_eq!(server.get_ok(&tenant.route("")).await["status"], "deleted", "seed {seed}");
    assert_eq!(server.count_rows("memberships").await, 0, "seed {seed}");
    assert_eq!(server.count_rows("resources").await, 1, "seed {seed}: only the pool stays");
    assert!(!server.site.path(&format!("data/resources/orders/{}.db", tenant.id)).exists());
}

#[tokio::test]
async fn after_any_faults_a_tenant_is_either_working_or_fully_deleted() {
    let faults = Faults::default();
    let server = TestServer::with_hooks(Site::new().await, faults.hooks()).await;
    let step_names = all_step_names(&server).await;

    for seed in 0..20 {
        let mut chaos = Chaos {
            faults: &faults,
            step_names: &step_names,
            start_rng: Rng::with_seed(seed),
            recovery_rng: Rng::with_seed(!seed),
        };
        let (from, to) =
            if chaos.start_rng.bool() { ("basic", "premium") } else { ("premium", "basic") };

        chaos.inject_initial_faults();
        let tenant = server.start_onboarding(new_tenant(&format!("Seed {seed}"), from)).await;
        // The admin retries twice as often as they roll back.
        let actions = ["retry", "retry", "rollback"];
        let status = chaos.run_to_end(&server, &tenant.route("/onboarding"), &actions).await;
        if status != "completed" {
            assert_fully_deleted(&server, &tenant, seed).await;
            continue;
        }

        chaos.inject_initial_faults();
        let tier_change = tenant.route("/tier-change");
        server.post(&tier_change, json!({"tier": to})).await.expect(202);
        let status = chaos.run_to_end(&server, &tier_change, &["retry"]).await;
        let expected_tier = if status == "completed" { to } else { from };
        assert_working_on_tier(&server, &tenant, expected_tier, seed).await;

        chaos.inject_initial_faults();
        server.delete(&tenant.route("?retention=0s")).await.expect(202);
        let status = chaos.run_to_end(&server, &tenant.route("/offboarding"), &["retry"]).await;
        assert_eq!(status, "completed");
        assert_fully_deleted(&server, &tenant, seed).await;
    }
}
