//! Seeded runs of the real engine: any steps fail in any way, and an admin answers at random.

use fastrand::Rng;

use crate::harness::api::new_tenant;
use crate::harness::faults::{Fault, Faults};
use crate::harness::*;

/// Replaces the faults with up to `most` new ones.
fn replant(faults: &Faults, steps: &[String], most: usize, rng: &mut Rng) {
    faults.clear();
    for _ in 0..rng.usize(..=most) {
        let fault = rng.choice([Fault::Before, Fault::After, Fault::InUndo]).unwrap();
        faults.inject(rng.choice(steps).unwrap(), fault);
    }
}

/// Gives how the workflow ends.
async fn see_through(
    server: &TestServer,
    route: &str,
    mut mend: impl FnMut() -> &'static str,
) -> String {
    loop {
        server.wait_for_jobs().await;
        let workflow = server.get_ok(route).await;
        if workflow["status"] != "failed" {
            return text(&workflow["status"]).to_owned();
        }
        assert_contains(text(&workflow["error"]), faults::CAUSE);
        let reply = server.post_empty(&format!("{route}/{}", mend())).await;
        assert!(reply.status == 202 || reply.body["code"] == "too_late", "{reply:?}");
    }
}

#[tokio::test]
async fn a_tenant_ends_whole_or_gone() {
    let faults = Faults::default();
    let server = TestServer::with_hooks(Site::new().await, faults.hooks()).await;
    let first = server.onboard("First", "basic").await;
    let workflows = [
        server.get_ok(&first.route("/onboarding")).await,
        server.change_tier(&first, "premium", "completed").await,
        server.offboard(&first, "completed").await,
    ];
    let steps = workflows.iter().flat_map(|workflow| field_values(&workflow["steps"], "state"));
    let steps: Vec<_> = steps.map(str::to_owned).collect();

    for seed in 0..20 {
        let (mut rng, mut later) = (Rng::with_seed(seed), Rng::with_seed(!seed));
        let mut mend = |remedies: &[&'static str]| {
            replant(&faults, &steps, 8, &mut later);
            *later.choice(remedies).unwrap()
        };
        let (from, to) = if rng.bool() { ("basic", "premium") } else { ("premium", "basic") };
        replant(&faults, &steps, 12, &mut rng);
        let tenant = server.start_onboarding(new_tenant(&format!("Seed {seed}"), from)).await;
        let route = tenant.route("/onboarding");
        if see_through(&server, &route, || mend(&["retry", "retry", "rollback"])).await
            == "completed"
        {
            let route = tenant.route("/tier-change");
            replant(&faults, &steps, 12, &mut rng);
            server.post(&route, json!({"tier": to})).await.expect(202);
            let ending = see_through(&server, &route, || mend(&["retry"])).await;
            let tier = if ending == "completed" { to } else { from };
            let (now, resources) =
                (server.get_ok(&tenant.route("")).await, tenant.route("/resources"));
            assert_eq!([&now["status"], &now["tier"]], ["active", tier], "seed {seed}");
            let placement = if tier == "basic" { "pool" } else { "silo" };
            assert_eq!(
                field_values(&server.get_ok(&resources).await, "placement"),
                [placement],
                "seed {seed}"
            );
            assert_eq!(
                field_values(&server.get_ok(&tenant.route("/users")).await, "email"),
                [&tenant.admin]
            );

            replant(&faults, &steps, 12, &mut rng);
            server.delete(&tenant.route("?retention=0s")).await.expect(202);
            let route = tenant.route("/offboarding");
            assert_eq!(see_through(&server, &route, || mend(&["retry"])).await, "completed");
        }
        assert_eq!(server.get_ok(&tenant.route("")).await["status"], "deleted", "seed {seed}");
        let left = [server.count_rows("memberships").await, server.count_rows("resources").await];
        assert_eq!(left, [0, 1], "seed {seed}: only the pool stays");
        assert!(!server.site.path(&format!("data/resources/orders/{}.db", tenant.id)).exists());
    }
}
