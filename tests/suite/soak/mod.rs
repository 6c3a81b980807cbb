//! The real binary at work while it is killed and paused, and everything around it fails.
//!
//! `SOAK_SEED` fixes the requests and the order of the faults, though not their timing.

mod check;
mod customer;
mod smtp;
mod world;

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{StreamExt, stream};

use self::customer::Story;
use self::world::World;
use crate::harness::*;

const CUSTOMERS_AT_ONCE: usize = 96;
const WORKFLOWS_PER_KILL: u64 = 16;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test]
#[ignore = "takes a minute; run tests/full, or tests/soak for the long form"]
async fn nothing_is_lost_or_made_twice_under_faults() {
    let (seed, workflows) = (setting("SOAK_SEED", 1), setting("SOAK_WORKFLOWS", 80));
    let (world, mut rng) = (World::start(seed).await, Rng::with_seed(seed));
    let (accepted, is_stormy) = (Cell::new(0), Cell::new(true));

    let seeds = stream::iter(1..).take_while(|_| std::future::ready(is_stormy.get()));
    let at_once = CUSTOMERS_AT_ONCE.min(workflows as usize / 4);
    let customers = seeds.map(|number| customer::live(&world, seed, number, &accepted));
    let customers = customers.buffer_unordered(at_once).collect::<Vec<Story>>();
    let storm = async {
        let (mut kills, mut pauses, mut restarts) = (0, 0, 0);
        while accepted.get() < workflows || kills < workflows / WORKFLOWS_PER_KILL {
            let due = (kills + 1) * WORKFLOWS_PER_KILL;
            let has_moved = async || (accepted.get() >= due).then_some(());
            eventually_within(Duration::from_secs(300), "more requests to be accepted", has_moved)
                .await;
            tokio::time::sleep(Duration::from_millis(rng.u64(..200))).await;
            let node = rng.usize(..world.ports.len());
            if kills % 25 == 1 {
                world.pause(node).await;
                pauses += 1;
            }
            if kills % 20 == 2 {
                restarts += u64::from(world.crash_database().await);
            }
            world.kill(node).await;
            kills += 1;
        }
        is_stormy.set(false);
        world.calm();
        format!("{kills} kills, {pauses} pauses, {restarts} database crashes")
    };
    let (stories, faults) = tokio::join!(customers, storm);

    let db = world.settle().await;
    println!("seed {seed}: {} tenants, {} workflows, {faults}", stories.len(), accepted.get());
    println!("{}", check::summary(&world, &db).await);
    assert_eq!(check::findings(&world, &db, &stories).await, [""; 0]);
    assert_eq!(world.panics(), [""; 0]);

    let planted = check::plant_faults(&world, &db).await;
    let found = check::findings(&world, &db, &stories).await.join("\n");
    planted.iter().for_each(|finding| assert_contains(&found, finding));
    world.end().await;
}
