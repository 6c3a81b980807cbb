//! The outbox's promises, with a job of the test's own.

use std::sync::Arc;

use foundation::db::{Db, Read, schema};
use foundation::outbox::{self, Failure, Handlers, Job, Lane, Lease};
use foundation::{Clock, TenantId};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::harness::*;

#[derive(Serialize, Deserialize)]
struct Probe {
    name: String,
    key: Option<String>,
}

impl Job for Probe {
    const KIND: &'static str = "probe";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }

    fn ordering_key(&self) -> Option<String> {
        self.key.clone()
    }
}

#[derive(Clone)]
struct Bench {
    db: Db,
    /// What the first attempt at the job "stalls" waits for.
    gate: Arc<Semaphore>,
    _site: Arc<Site>,
}

async fn handle(bench: Bench, job: Probe, lease: Lease) -> Result<(), Failure> {
    match (job.name.as_str(), lease.attempt) {
        ("hopeless", _) => return Err(Failure::permanent("no\0use")),
        ("flaky", 1) => return Err(Failure::transient("not yet")),
        ("panics", 1) => panic!("a planted panic"),
        ("stalls", 1) => drop(bench.gate.acquire().await),
        _ => {}
    }
    let mut tx = bench.db.begin().await?;
    tx.execute(
        "INSERT INTO finished VALUES ($1, $2)",
        &[&tx.now(), &format!("{} {}", job.name, lease.attempt)],
    )
    .await?;
    lease.commit(tx, None).await
}

impl Bench {
    async fn new() -> Self {
        let site = Site::new().await.set("server.data_dir", ".");
        let location = site.config().database_location();
        let db = Db::open(&location, Clock::default(), Default::default()).await.unwrap();
        schema::migrate(&db).await.unwrap();
        let mut tx = db.begin().await.unwrap();
        tx.execute("CREATE TABLE finished (at TIMESTAMPTZ, name TEXT)", &[]).await.unwrap();
        tx.commit().await.unwrap();
        Self { db, gate: Arc::new(Semaphore::new(0)), _site: site.into() }
    }

    fn start_worker(&self, stop: &CancellationToken) -> tokio::task::JoinHandle<()> {
        let mut handlers = Handlers::default();
        handlers.on(self, handle);
        tokio::spawn(outbox::run(self.db.clone(), handlers, Lane::ALL, stop.clone()))
    }

    async fn enqueue(&self, name: &str, key: Option<&str>) {
        let mut tx = self.db.begin().await.unwrap();
        tx.enqueue(&Probe { name: name.into(), key: key.map(Into::into) }).await.unwrap();
        tx.commit().await.unwrap();
    }

    async fn until_rows(&self, condition: &str, count: usize) -> Vec<String> {
        let sql = format!("SELECT 1 FROM outbox WHERE {condition}");
        let there =
            async || (self.db.all::<()>(&sql, &[]).await.unwrap().len() == count).then_some(());
        eventually(condition, there).await;
        self.finished().await
    }

    async fn finished(&self) -> Vec<String> {
        let rows = self.db.all("SELECT name FROM finished ORDER BY at", &[]).await.unwrap();
        rows.into_iter().map(|(name,)| name).collect()
    }
}

#[tokio::test]
async fn jobs_with_one_key_finish_in_order_whatever_happens_to_them() {
    let bench = Bench::new().await;
    for name in ["flaky", "hopeless", "panics", "last"] {
        bench.enqueue(name, Some("one")).await;
    }
    let mut abandoned = bench.db.begin().await.unwrap();
    abandoned.enqueue(&Probe { name: "uncommitted".into(), key: None }).await.unwrap();
    drop(abandoned);
    bench.start_worker(&CancellationToken::new());
    assert_eq!(bench.until_rows("failed_at IS NULL", 0).await, ["flaky 2", "panics 2", "last 1"]);
    bench.until_rows("last_error = 'no\u{fffd}use'", 1).await;
}

#[tokio::test]
async fn several_workers_run_each_job_once() {
    let bench = Bench::new().await;
    let stop = CancellationToken::new();
    let workers = [(); 3].map(|()| bench.start_worker(&stop));
    for number in 0..200 {
        bench
            .enqueue(&format!("{}-{number:03}", number % 7), Some(&(number % 7).to_string()))
            .await;
    }
    let finished = bench.until_rows("TRUE", 0).await;
    assert_eq!(finished.len(), 200);
    for key in ["0", "1", "2", "3", "4", "5", "6"] {
        assert!(finished.iter().filter(|name| name.starts_with(key)).is_sorted(), "{finished:?}");
    }
    stop.cancel();
    for worker in workers {
        worker.await.unwrap();
    }
}

#[tokio::test]
async fn a_worker_that_outlives_its_lease_is_fenced() {
    let (bench, stop) = (Bench::new().await, CancellationToken::new());
    let worker = bench.start_worker(&stop);
    bench.enqueue("stalls", None).await;
    bench.until_rows("lease_token IS NOT NULL", 1).await;
    eventually("another attempt to take over", async || {
        bench
            .db
            .write::<()>("UPDATE outbox SET run_at = created_at WHERE attempts = 1", &[])
            .await
            .unwrap();
        bench.finished().await.first().map(drop)
    })
    .await;
    bench.gate.add_permits(1);
    stop.cancel();
    worker.await.unwrap();
    assert_eq!(bench.until_rows("TRUE", 0).await, ["stalls 2"]);
}

#[tokio::test]
async fn a_long_job_keeps_its_lease_and_is_finished_before_stopping() {
    let (bench, stop) = (Bench::new().await, CancellationToken::new());
    let worker = bench.start_worker(&stop);
    bench.enqueue("stalls", None).await;
    bench.until_rows("lease_token IS NOT NULL", 1).await;
    let lease_end = async || {
        bench.db.one::<(foundation::DateTime,)>("SELECT run_at FROM outbox", &[]).await.unwrap()
    };
    let first = lease_end().await;
    eventually("a renewal", async || (lease_end().await > first).then_some(())).await;

    stop.cancel();
    bench.gate.add_permits(1);
    worker.await.unwrap();
    assert_eq!(bench.finished().await, ["stalls 1"]);
}
