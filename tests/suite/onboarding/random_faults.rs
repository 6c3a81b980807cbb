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
        faults.plant(rng.choice(steps).unwrap(), fault);
    }
}

/// Gives how the workflow ends.
async fn see_through(plane: &Plane, route: &str, mut mend: impl FnMut() -> &'static str) -> String {
    loop {
        plane.settle().await;
        let workflow = plane.read(route).await;
        if workflow["status"] != "failed" {
            return text(&workflow["status"]).to_owned();
        }
        assert_has(text(&workflow["error"]), faults::CAUSE);
        let reply = plane.act(&format!("{route}/{}", mend())).await;
        assert!(reply.status == 202 || reply.body["code"] == "too_late", "{reply:?}");
    }
}

#[tokio::test]
async fn a_tenant_ends_whole_or_gone() {
    let faults = Faults::default();
    let plane = Plane::with_hooks(Site::new().await, faults.hooks()).await;
    let first = plane.onboard("First", "basic").await;
    let workflows = [
        plane.read(&first.at("/onboarding")).await,
        plane.change_tier(&first, "premium", "completed").await,
        plane.offboard(&first, "completed").await,
    ];
    let steps = workflows.iter().flat_map(|workflow| each(&workflow["steps"], "state"));
    let steps: Vec<_> = steps.map(str::to_owned).collect();

    for seed in 0..20 {
        let (mut rng, mut later) = (Rng::with_seed(seed), Rng::with_seed(!seed));
        let mut mend = |remedies: &[&'static str]| {
            replant(&faults, &steps, 8, &mut later);
            *later.choice(remedies).unwrap()
        };
        let (from, to) = if rng.bool() { ("basic", "premium") } else { ("premium", "basic") };
        replant(&faults, &steps, 12, &mut rng);
        let tenant = plane.create(new_tenant(&format!("Seed {seed}"), from)).await;
        let route = tenant.at("/onboarding");
        if see_through(&plane, &route, || mend(&["retry", "retry", "rollback"])).await
            == "completed"
        {
            let route = tenant.at("/tier-change");
            replant(&faults, &steps, 12, &mut rng);
            plane.post(&route, json!({"tier": to})).await.expect(202);
            let ending = see_through(&plane, &route, || mend(&["retry"])).await;
            let tier = if ending == "completed" { to } else { from };
            let (now, resources) = (plane.read(&tenant.at("")).await, tenant.at("/resources"));
            assert_eq!([&now["status"], &now["tier"]], ["active", tier], "seed {seed}");
            let placement = if tier == "basic" { "pool" } else { "silo" };
            assert_eq!(
                each(&plane.read(&resources).await, "placement"),
                [placement],
                "seed {seed}"
            );
            assert_eq!(each(&plane.read(&tenant.at("/users")).await, "email"), [&tenant.admin]);

            replant(&faults, &steps, 12, &mut rng);
            plane.delete(&tenant.at("?retention=0s")).await.expect(202);
            let route = tenant.at("/offboarding");
            assert_eq!(see_through(&plane, &route, || mend(&["retry"])).await, "completed");
        }
        assert_eq!(plane.read(&tenant.at("")).await["status"], "deleted", "seed {seed}");
        let left = [plane.count("memberships").await, plane.count("resources").await];
        assert_eq!(left, [0, 1], "seed {seed}: only the pool stays");
        assert!(!plane.site.path(&format!("data/resources/orders/{}.db", tenant.id)).exists());
    }
}
