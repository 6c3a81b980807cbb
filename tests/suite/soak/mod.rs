//! The soak test: the real binary works while its nodes are killed and paused, and while the
//! database, Stripe, SMTP and the provisioners fail.
//!
//! `SOAK_SEED` determines the requests and the order of the faults, but not their timing.

mod check;
mod cluster;
mod customer;
mod smtp;

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{StreamExt, stream};

use self::cluster::Cluster;
use self::customer::TenantHistory;
use crate::harness::*;

const CUSTOMERS_AT_ONCE: usize = 96;
const WORKFLOWS_PER_KILL: u64 = 16;

fn env_number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test]
#[ignore = "takes a minute; run tests/full, or tests/soak for the long form"]
async fn nothing_is_lost_or_duplicated_under_faults() {
    let seed = env_number("SOAK_SEED", 1);
    let workflows = env_number("SOAK_WORKFLOWS", 80);
    let cluster = Cluster::start(seed).await;
    let mut rng = Rng::with_seed(seed);
    let accepted = Cell::new(0);
    let is_injecting_faults = Cell::new(true);

    let numbers = stream::iter(1..).take_while(|_| std::future::ready(is_injecting_faults.get()));
    let at_once = CUSTOMERS_AT_ONCE.min(workflows as usize / 4);
    let customers = numbers.map(|number| customer::run(&cluster, seed, number, &accepted));
    let customers = customers.buffer_unordered(at_once).collect::<Vec<TenantHistory>>();
    let inject_faults = async {
        let mut kills = 0;
        let mut pauses = 0;
        let mut restarts = 0;
        while accepted.get() < workflows || kills < workflows / WORKFLOWS_PER_KILL {
            let due = (kills + 1) * WORKFLOWS_PER_KILL;
            let has_progressed = async || (accepted.get() >= due).then_some(());
            eventually_within(
                Duration::from_secs(300),
                "more requests to be accepted",
                has_progressed,
            )
            .await;
            tokio::time::sleep(Duration::from_millis(rng.u64(..200))).await;
            let node = rng.usize(..cluster.ports.len());
            if kills % 25 == 1 {
                cluster.pause(node).await;
                pauses += 1;
            }
            if kills % 20 == 2 {
                restarts += u64::from(cluster.crash_database().await);
            }
            cluster.kill(node).await;
            kills += 1;
        }
        is_injecting_faults.set(false);
        cluster.stop_faults();
        format!("{kills} kills, {pauses} pauses, {restarts} database crashes")
    };
    let (histories, faults) = tokio::join!(customers, inject_faults);

    let db = cluster.wait_for_jobs().await;
    println!("seed {seed}: {} tenants, {} workflows, {faults}", histories.len(), accepted.get());
    println!("{}", check::summary(&cluster, &db).await);
    assert_empty(&check::findings(&cluster, &db, &histories).await);
    assert_empty(&cluster.panics());

    // The checker is tested too: it must notice each kind of corruption.
    let expected = check::corrupt_state(&cluster, &db).await;
    let found = check::findings(&cluster, &db, &histories).await.join("\n");
    for finding in &expected {
        assert_contains(&found, finding);
    }
    cluster.shut_down().await;
}
