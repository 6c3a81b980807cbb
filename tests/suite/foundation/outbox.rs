//! The outbox's guarantees, tested with jobs that exist only here.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use foundation::db::{Db, Read, Tx, schema};
use foundation::outbox::{self, Failure, Handlers, Job, Lane, Lease};
use foundation::{Clock, DateTime, TenantId};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::harness::*;

/// A job whose name selects what its handler does. See [`run_named_job`].
#[derive(Serialize, Deserialize)]
struct NamedJob {
    name: String,
    key: Option<String>,
}

impl NamedJob {
    fn new(name: &str, key: Option<&str>) -> Self {
        Self { name: name.to_owned(), key: key.map(str::to_owned) }
    }
}

impl Job for NamedJob {
    const KIND: &'static str = "test.named";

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

async fn run_named_job(fixture: Fixture, job: NamedJob, lease: Lease) -> Result<(), Failure> {
    match (job.name.as_str(), lease.attempt) {
        ("hopeless", _) => return Err(Failure::permanent("no\0use")),
        ("flaky", 1) => return Err(Failure::transient("not yet")),
        ("panics", 1) => panic!("a planted panic"),
        ("stalls", 1) => drop(fixture.gate.acquire().await),
        _ => {}
    }
    let mut tx = fixture.db.begin().await?;
    add_finished(&mut tx, &format!("{} {}", job.name, lease.attempt)).await?;
    lease.complete(tx).await
}

/// A job whose handler has a bug, until the test calls [`Fixture::fix_bugs`].
#[derive(Serialize, Deserialize)]
struct BuggyJob {
    bug: Bug,
    key: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Bug {
    Panic,
    PanicInTransaction,
    Hang,
    HangInTransaction,
}

/// No test needs a [`BuggyJob`] to finish within this time. Once its bug is fixed, the handler
/// returns without waiting for anything.
const BUGGY_JOB_TIMEOUT: Duration = Duration::from_millis(300);

impl Job for BuggyJob {
    const KIND: &'static str = "test.buggy";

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

async fn run_buggy_job(fixture: Fixture, job: BuggyJob, _: Lease) -> Result<(), Failure> {
    if fixture.are_bugs_fixed.load(Ordering::SeqCst) {
        return Ok(());
    }
    let mut open_transaction = None;
    if matches!(job.bug, Bug::PanicInTransaction | Bug::HangInTransaction) {
        let tx = open_transaction.insert(fixture.db.begin().await?);
        add_finished(tx, "never committed").await?;
    }
    match job.bug {
        Bug::Panic | Bug::PanicInTransaction => panic!("a planted bug"),
        Bug::Hang | Bug::HangInTransaction => std::future::pending().await,
    }
}

async fn add_finished(tx: &mut Tx, name: &str) -> foundation::Result<()> {
    tx.execute("INSERT INTO finished VALUES ($1, $2)", &[&tx.now(), &name]).await?;
    Ok(())
}

/// A migrated database with an extra table, `finished`, in which handlers record their work.
#[derive(Clone)]
struct Fixture {
    db: Db,
    /// The first attempt at the job "stalls" waits for a permit from this.
    gate: Arc<Semaphore>,
    are_bugs_fixed: Arc<AtomicBool>,
    _site: Arc<Site>,
}

impl Fixture {
    async fn new() -> Self {
        let site = Site::new().await.set("server.data_dir", ".");
        let location = site.config().database_location();
        let db = Db::open(&location, Clock::default(), Default::default()).await.unwrap();
        schema::migrate(&db).await.unwrap();

        let mut tx = db.begin().await.unwrap();
        tx.execute("CREATE TABLE finished (at TIMESTAMPTZ, name TEXT)", &[]).await.unwrap();
        tx.commit().await.unwrap();
        Self {
            db,
            gate: Arc::new(Semaphore::new(0)),
            are_bugs_fixed: Arc::default(),
            _site: Arc::new(site),
        }
    }

    fn handlers(&self) -> Handlers {
        let mut handlers = Handlers::default();
        handlers.on(self, run_named_job);
        handlers.on(self, run_buggy_job).set_timeout(BUGGY_JOB_TIMEOUT);
        handlers
    }

    fn start_worker(&self, stop: &CancellationToken) -> JoinHandle<()> {
        tokio::spawn(outbox::run(self.db.clone(), self.handlers(), Lane::ALL, stop.clone()))
    }

    fn fix_bugs(&self) {
        self.are_bugs_fixed.store(true, Ordering::SeqCst);
    }

    async fn enqueue(&self, job: impl Job) {
        let mut tx = self.db.begin().await.unwrap();
        tx.enqueue(&job).await.unwrap();
        tx.commit().await.unwrap();
    }

    /// Waits until exactly `count` rows of the outbox meet the SQL `condition`.
    async fn wait_for_jobs(&self, condition: &str, count: usize) {
        let sql = format!("SELECT 1 FROM outbox WHERE {condition}");
        eventually(condition, async || {
            let rows = self.db.all::<()>(&sql, &[]).await.unwrap();
            (rows.len() == count).then_some(())
        })
        .await;
    }

    async fn wait_until_empty(&self) {
        self.wait_for_jobs("TRUE", 0).await;
    }

    /// The name and attempt number of each [`NamedJob`] that has committed, in order.
    async fn finished(&self) -> Vec<String> {
        let rows = self.db.all("SELECT name FROM finished ORDER BY at", &[]).await.unwrap();
        rows.into_iter().map(|(name,)| name).collect()
    }

    /// When the lease of the only job expires.
    async fn lease_end(&self) -> DateTime {
        let (run_at,) = self.db.one("SELECT run_at FROM outbox", &[]).await.unwrap();
        run_at
    }
}

#[tokio::test]
async fn jobs_with_one_key_finish_in_order_even_if_some_fail() {
    let fixture = Fixture::new().await;
    for name in ["flaky", "hopeless", "panics", "last"] {
        fixture.enqueue(NamedJob::new(name, Some("one"))).await;
    }
    let mut abandoned = fixture.db.begin().await.unwrap();
    abandoned.enqueue(&NamedJob::new("uncommitted", None)).await.unwrap();
    drop(abandoned);

    fixture.start_worker(&CancellationToken::new());
    fixture.wait_for_jobs("failed_at IS NULL", 0).await;
    assert_eq!(fixture.finished().await, ["flaky 2", "panics 2", "last 1"]);
    // PostgreSQL cannot store NUL, so it is replaced in the cause.
    fixture.wait_for_jobs("last_error = 'no\u{fffd}use'", 1).await;
}

#[tokio::test]
async fn several_workers_run_each_job_once() {
    let fixture = Fixture::new().await;
    let stop = CancellationToken::new();
    let workers: Vec<_> = (0..3).map(|_| fixture.start_worker(&stop)).collect();
    for number in 0..200 {
        let key = (number % 7).to_string();
        fixture.enqueue(NamedJob::new(&format!("{key}-{number:03}"), Some(&key))).await;
    }

    fixture.wait_until_empty().await;
    let finished = fixture.finished().await;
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
async fn an_attempt_that_has_lost_its_lease_cannot_commit() {
    let fixture = Fixture::new().await;
    let stop = CancellationToken::new();
    let worker = fixture.start_worker(&stop);
    fixture.enqueue(NamedJob::new("stalls", None)).await;
    fixture.wait_for_jobs("lease_token IS NOT NULL", 1).await;

    // The worker may renew the lease before it claims the job again, so expire it repeatedly.
    eventually("another attempt to take over", async || {
        let expire_lease = "UPDATE outbox SET run_at = created_at WHERE attempts = 1";
        fixture.db.write::<()>(expire_lease, &[]).await.unwrap();
        let has_finished = !fixture.finished().await.is_empty();
        has_finished.then_some(())
    })
    .await;

    fixture.gate.add_permits(1);
    stop.cancel();
    worker.await.unwrap();
    fixture.wait_until_empty().await;
    assert_eq!(fixture.finished().await, ["stalls 2"]);
}

#[tokio::test]
async fn a_long_job_keeps_its_lease_and_is_finished_before_the_worker_stops() {
    let fixture = Fixture::new().await;
    let stop = CancellationToken::new();
    let worker = fixture.start_worker(&stop);
    fixture.enqueue(NamedJob::new("stalls", None)).await;
    fixture.wait_for_jobs("lease_token IS NOT NULL", 1).await;

    let first_end = fixture.lease_end().await;
    eventually("a renewal", async || (fixture.lease_end().await > first_end).then_some(())).await;

    stop.cancel();
    fixture.gate.add_permits(1);
    worker.await.unwrap();
    assert_eq!(fixture.finished().await, ["stalls 1"]);
}

#[tokio::test]
async fn a_job_that_panics_shows_the_cause_and_is_retried() {
    assert_is_retried(Bug::PanicInTransaction, "the job panicked: a planted bug").await;
}

#[tokio::test]
async fn a_job_that_times_out_shows_the_cause_and_is_retried() {
    assert_is_retried(Bug::HangInTransaction, "the job timed out after 300ms").await;
}

/// Checks that a job with this bug is rolled back and retried, and keeps its place in the order.
async fn assert_is_retried(bug: Bug, cause: &str) {
    let fixture = Fixture::new().await;
    fixture.enqueue(BuggyJob { bug, key: Some("one".to_owned()) }).await;
    fixture.enqueue(NamedJob::new("next", Some("one"))).await;
    fixture.start_worker(&CancellationToken::new());

    let waits_for_a_retry =
        format!("last_error = '{cause}' AND lease_token IS NULL AND failed_at IS NULL");
    fixture.wait_for_jobs(&waits_for_a_retry, 1).await;
    fixture.wait_for_jobs("attempts >= 2", 1).await;
    assert_eq!(fixture.finished().await, [""; 0]);

    fixture.fix_bugs();
    fixture.wait_until_empty().await;
    assert_eq!(fixture.finished().await, ["next 1"]);
}

#[tokio::test]
async fn a_lane_keeps_working_while_its_jobs_panic_and_hang() {
    let fixture = Fixture::new().await;
    // Each bug affects more jobs than the lane runs at once, which is eight.
    for _ in 0..10 {
        fixture.enqueue(BuggyJob { bug: Bug::Panic, key: None }).await;
        fixture.enqueue(BuggyJob { bug: Bug::Hang, key: None }).await;
    }
    let stop = CancellationToken::new();
    let worker = fixture.start_worker(&stop);
    fixture.wait_for_jobs("last_error LIKE 'the job panicked%'", 10).await;
    fixture.wait_for_jobs("last_error LIKE 'the job timed out%'", 10).await;

    fixture.enqueue(NamedJob::new("healthy", None)).await;
    fixture.wait_for_jobs("kind = 'test.named'", 0).await;
    assert_eq!(fixture.finished().await, ["healthy 1"]);

    // Stopping waits for the attempts that hang, but only until they time out.
    stop.cancel();
    worker.await.unwrap();
}

#[tokio::test]
async fn a_job_has_its_lanes_timeout_unless_its_handler_sets_another() {
    let fixture = Fixture::new().await;
    let mut handlers = fixture.handlers();
    for &lane in Lane::ALL {
        assert_eq!(handlers.timeout(NamedJob::KIND, lane), lane.timeout());
    }

    let longer = Lane::Workflows.timeout() * 2;
    handlers.on(&fixture, run_named_job).set_timeout(longer);
    assert_eq!(handlers.timeout(NamedJob::KIND, Lane::Workflows), longer);
}
