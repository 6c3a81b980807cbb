//! The nodes, their database and their external services, and the ways to make each one fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use foundation::Clock;
use foundation::db::{Db, Read};
use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::sync::Mutex;

use super::smtp::Smtp;
use crate::billing::fake::{Fault, Stripe};
use crate::billing::with_stripe;
use crate::harness::process::ServerProcess;
use crate::harness::*;

/// Each tier's name, its price, and its resources as `name placement`.
pub fn tiers(is_postgres: bool) -> [(&'static str, Option<&'static str>, Vec<&'static str>); 3] {
    let pro_shop = if is_postgres { "shop bridge" } else { "shop pool" };
    [
        ("free", None, vec!["shop pool"]),
        ("pro", Some("price_pro"), vec!["bucket silo", pro_shop]),
        ("max", Some("price_max"), vec!["bucket silo", "shop silo"]),
    ]
}

const SCRIPT: &str = include_str!("unreliable_provisioner.sh");
const SHOP: &str = "CREATE TABLE orders (id bigint, tenant_id text, PRIMARY KEY (tenant_id, id));";
const LONGER_THAN_A_LEASE: Duration = Duration::from_secs(12);

pub struct Cluster {
    nodes: Mutex<Vec<ServerProcess>>,
    database: Mutex<Option<ServerProcess>>,
    pub database_port: Option<u16>,
    pub ports: Vec<u16>,
    pub site: Site,
    pub stripe: Stripe,
    pub smtp: Smtp,
    faults_stopped: Arc<AtomicBool>,
}

impl Cluster {
    pub async fn start(seed: u64) -> Self {
        let mut site =
            Site::empty_on_sqlite().configured().with_script("bucket", "timeout = '5s'", SCRIPT);
        let is_postgres = site::suite_uses_postgres();
        let database_port = is_postgres.then(site::free_port);
        let mut database = None;
        let mut driver = "driver = 'sqlite'".to_owned();
        if let Some(port) = database_port {
            database = Some(ServerProcess::postgres(port, &site.path("postgres")).await);
            let url = |role| format!("postgres://{role}:{role}@127.0.0.1:{port}/postgres");
            site = site.set("database.url", &url("postgres"));
            driver = format!("driver = 'postgres'\nurl = '{}'", url("provisioner"));
        }
        site.write("shop/0001_shop.sql", SHOP);
        site = site.with_config(&format!("[resources.shop]\n{driver}\nmigrations = 'shop'"));

        for (name, price, resources) in tiers(is_postgres) {
            let placements: Vec<_> =
                resources.iter().map(|resource| resource.replace(' ', " = '") + "'").collect();
            let paid = price.map(|price| format!("price = '{price}'\ntrial = '14d'\n"));
            let placements = placements.join(", ");
            let paid = paid.unwrap_or_default();
            site =
                site.with_config(&format!("[tiers.{name}]\n{paid}resources = {{ {placements} }}"));
        }

        let faults_stopped = Arc::new(AtomicBool::new(false));
        let stripe = Stripe::new(Clock::default());
        let smtp = Smtp::start(seed, &faults_stopped).await;
        let mut rng = Rng::with_seed(seed);
        let stopped = faults_stopped.clone();
        stripe.fail(move |_| {
            if stopped.load(Ordering::SeqCst) {
                return Fault::None;
            }
            match rng.u8(..40) {
                0 => Fault::Unavailable,
                1 => Fault::Throttled,
                2 => Fault::ErrorAfterDoing,
                3 => Fault::ErrorBeforeDoing,
                4 | 5 => Fault::LostReply,
                _ => Fault::None,
            }
        });
        stripe.go_online().await;
        let mut site = with_stripe(site, stripe.port)
            .set("mail.smtp_url", &format!("smtp://127.0.0.1:{}", smtp.port))
            .set("tiers.max.directory", "dedicated");
        site.bootstrap().await;

        let ports: Vec<_> =
            (0..if is_postgres { 3 } else { 1 }).map(|_| site::free_port()).collect();
        let nodes = join_all(ports.iter().map(|port| start_node(&site, *port))).await.into();
        Self {
            nodes,
            database: database.into(),
            database_port,
            ports,
            site,
            stripe,
            smtp,
            faults_stopped,
        }
    }

    /// Kills a node with SIGKILL, and starts it again.
    pub async fn kill(&self, index: usize) {
        let node = &mut self.nodes.lock().await[index];
        let final_status = node.stop(Signal::KILL).await;
        assert_eq!(final_status.code(), None, "it had ended: {:?}", node.log().lines().last());
        *node = start_node(&self.site, self.ports[index]).await;
    }

    /// Freezes a node until its leases have expired. It then gets a moment in which it could
    /// wrongly continue the jobs that it has lost.
    pub async fn pause(&self, index: usize) {
        let node = &self.nodes.lock().await[index];
        node.signal(Signal::STOP);
        tokio::time::sleep(LONGER_THAN_A_LEASE).await;
        node.signal(Signal::CONT);
        tokio::time::sleep(Duration::from_secs(2)).await;
    }

    /// Crashes and restarts PostgreSQL. Returns false on SQLite, where killing the node does the
    /// same.
    pub async fn crash_database(&self) -> bool {
        let Some(port) = self.database_port else { return false };
        let Some(database) = &mut *self.database.lock().await else { return false };
        database.stop(Signal::QUIT).await;
        *database = ServerProcess::postgres(port, &self.site.path("postgres")).await;
        true
    }

    pub fn stop_faults(&self) {
        self.faults_stopped.store(true, Ordering::SeqCst);
        self.site.write("faults-stopped", "");
    }

    /// Waits until no job is left, skipping retry delays as the console's Retry button does. The
    /// jobs that delete retained copies are ignored, because they are days away.
    pub async fn wait_for_jobs(&self) -> Db {
        let location = self.site.config().database_location();
        let db = Db::open(&location, Clock::default(), Default::default()).await.unwrap();
        let retry_now = "UPDATE outbox SET run_at = $1 WHERE lease_token IS NULL AND attempts > 0";
        let unfinished = "SELECT 1 FROM outbox
                          WHERE failed_at IS NULL AND (kind <> 'resource.expire' OR attempts > 0)";
        eventually_within(Duration::from_secs(300), "the outbox to empty", async || {
            db.write::<()>(retry_now, &[&db.clock().now()]).await.unwrap();
            tokio::time::sleep(Duration::from_millis(500)).await;
            let left = db.all::<()>(unfinished, &[]).await;
            left.unwrap().is_empty().then_some(())
        })
        .await;
        db
    }

    pub fn panics(&self) -> Vec<String> {
        let logs: String =
            self.ports.iter().map(|port| self.site.read(&format!("{port}.log"))).collect();
        logs.lines().filter(|line| line.contains("panicked")).map(str::to_owned).collect()
    }

    pub async fn shut_down(self) {
        if let Some(mut database) = self.database.into_inner() {
            database.stop(Signal::QUIT).await;
        }
    }
}

async fn start_node(site: &Site, port: u16) -> ServerProcess {
    let mut command = site.command(&["serve"]);
    if let Some(other) = std::env::var_os("TENANTRY") {
        command = site.command_of(other, &["serve"]);
    }
    command.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
    let node = ServerProcess::start(command, port, site.path(&format!("{port}.log"))).await;
    // A node listens before it has finished starting, so wait for a response.
    ApiResponse::fetch(http().get(format!("http://127.0.0.1:{port}/healthz"))).await.expect(200);
    node
}
