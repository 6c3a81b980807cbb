//! The nodes, their database and their peers, and the ways to upset each.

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

/// Each with its price and its resources, as `name placement`.
pub fn tiers(is_postgres: bool) -> [(&'static str, Option<&'static str>, Vec<&'static str>); 3] {
    let middle = if is_postgres { "shop bridge" } else { "shop pool" };
    [
        ("free", None, vec!["shop pool"]),
        ("pro", Some("price_pro"), vec!["bucket silo", middle]),
        ("max", Some("price_max"), vec!["bucket silo", "shop silo"]),
    ]
}

/// It fails before its work or after it, for now or for good.
const SCRIPT: &str = r#"
[ -e calm ] || case $(($$ % 23)) in
  0 | 1) exit 75 ;;
  2) behave; exit 75 ;;
  3) exit 1 ;;
  4) behave; exit 1 ;;
  5 | 6 | 7) sleep 0.3 ;;
esac"#;
const SHOP: &str = "CREATE TABLE orders (id bigint, tenant_id text, PRIMARY KEY (tenant_id, id));";
const LONGER_THAN_A_LEASE: Duration = Duration::from_secs(12);

pub struct World {
    nodes: Mutex<Vec<ServerProcess>>,
    database: Mutex<Option<ServerProcess>>,
    pub database_port: Option<u16>,
    pub ports: Vec<u16>,
    pub site: Site,
    pub stripe: Stripe,
    pub smtp: Smtp,
    is_calm: Arc<AtomicBool>,
}

impl World {
    pub async fn start(seed: u64) -> Self {
        let mut site =
            Site::empty_on_sqlite().configured().with_script("bucket", "timeout = '5s'", SCRIPT);
        let is_postgres = std::env::var("TEST_DATABASE").is_ok_and(|name| name == "postgres");
        let (database_port, mut database) = (is_postgres.then(site::free_port), None);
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
            let places: Vec<_> = resources.iter().map(|r| r.replace(' ', " = '") + "'").collect();
            let paid = price.map(|price| format!("price = '{price}'\ntrial = '14d'\n"));
            let (places, paid) = (places.join(", "), paid.unwrap_or_default());
            site = site.with_config(&format!("[tiers.{name}]\n{paid}resources = {{ {places} }}"));
        }

        let is_calm = Arc::new(AtomicBool::new(false));
        let (stripe, smtp) = (Stripe::new(Clock::default()), Smtp::start(seed, &is_calm).await);
        let (mut rng, calm) = (Rng::with_seed(seed), is_calm.clone());
        stripe.fail(move |_| match rng.u8(..40) {
            _ if calm.load(Ordering::SeqCst) => Fault::None,
            0 => Fault::Unavailable,
            1 => Fault::Throttled,
            2 => Fault::ErrorAfterDoing,
            3 => Fault::ErrorBeforeDoing,
            4 | 5 => Fault::LostReply,
            _ => Fault::None,
        });
        stripe.come_back().await;
        let mut site = with_stripe(site, stripe.port)
            .set("mail.smtp_url", &format!("smtp://127.0.0.1:{}", smtp.port))
            .set("tiers.max.directory", "dedicated");
        site.bootstrap().await;

        let ports: Vec<_> =
            (0..if is_postgres { 3 } else { 1 }).map(|_| site::free_port()).collect();
        let nodes = join_all(ports.iter().map(|port| node(&site, *port))).await.into();
        Self { nodes, database: database.into(), database_port, ports, site, stripe, smtp, is_calm }
    }

    pub async fn kill(&self, index: usize) {
        let victim = &mut self.nodes.lock().await[index];
        let ending = victim.stop(Signal::KILL).await;
        assert_eq!(ending.code(), None, "it had ended: {:?}", victim.log().lines().last());
        *victim = node(&self.site, self.ports[index]).await;
    }

    /// The node then has a moment in which to act on what it no longer holds.
    pub async fn pause(&self, index: usize) {
        let victim = &self.nodes.lock().await[index];
        victim.signal(Signal::STOP);
        tokio::time::sleep(LONGER_THAN_A_LEASE).await;
        victim.signal(Signal::CONT);
        tokio::time::sleep(Duration::from_secs(2)).await;
    }

    /// False on SQLite, which crashes with each kill.
    pub async fn crash_database(&self) -> bool {
        let (Some(port), Some(database)) = (self.database_port, &mut *self.database.lock().await)
        else {
            return false;
        };
        database.stop(Signal::QUIT).await;
        *database = ServerProcess::postgres(port, &self.site.path("postgres")).await;
        true
    }

    pub fn calm(&self) {
        self.is_calm.store(true, Ordering::SeqCst);
        self.site.write("calm", "");
    }

    /// Waits until no job is left, cutting backoffs short as the console's Retry does. The removals
    /// of retained copies stay, since they are days away.
    pub async fn settle(&self) -> Db {
        let location = self.site.config().database_location();
        let db = Db::open(&location, Clock::default(), Default::default()).await.unwrap();
        let hasten = "UPDATE outbox SET run_at = $1 WHERE lease_token IS NULL AND attempts > 0";
        let unfinished = "SELECT 1 FROM outbox
                          WHERE failed_at IS NULL AND (kind <> 'resource.expire' OR attempts > 0)";
        eventually_within(Duration::from_secs(300), "the outbox to empty", async || {
            db.write::<()>(hasten, &[&db.clock().now()]).await.unwrap();
            tokio::time::sleep(Duration::from_millis(500)).await;
            let left = db.all::<()>(unfinished, &[]).await;
            left.unwrap().is_empty().then_some(())
        })
        .await;
        db
    }

    pub fn panics(&self) -> Vec<String> {
        let logs: String = self.ports.iter().map(|p| self.site.read(&format!("{p}.log"))).collect();
        logs.lines().filter(|line| line.contains("panicked")).map(str::to_owned).collect()
    }

    pub async fn end(self) {
        if let Some(mut database) = self.database.into_inner() {
            database.stop(Signal::QUIT).await;
        }
    }
}

async fn node(site: &Site, port: u16) -> ServerProcess {
    let mut command = site.command(&["serve"]);
    if let Some(other) = std::env::var_os("TENANTRY") {
        command = site.command_of(other, &["serve"]);
    }
    command.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
    let node = ServerProcess::start(command, port, site.path(&format!("{port}.log"))).await;
    // It listens before it has read all that it needs from the database in order to start.
    ApiResponse::fetch(http().get(format!("http://127.0.0.1:{port}/healthz"))).await.expect(200);
    node
}
