//! A node with the database resources `shop` and `notes`, and what an operator does with it.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::atomic::{AtomicI64, Ordering};

use foundation::db::Read;
use foundation::hold;

use super::application::Connection;
use super::pause::{PAUSED, Pause};
use super::*;
use crate::backup::commands::{has_postgres, moved};

pub struct Installation {
    pub server: TestServer,
    pub schema: Schema,
    pause: Pause,
}

impl Deref for Installation {
    type Target = TestServer;

    fn deref(&self) -> &TestServer {
        &self.server
    }
}

/// `settings` go into the section of each resource.
pub async fn site(engine: Engine, schema: Schema, settings: &str) -> Site {
    let (driver, own_place) = match engine {
        Engine::Sqlite => ("driver = 'sqlite'".to_owned(), "silo"),
        Engine::Postgres => {
            let url = site::postgres_url("provisioner", "postgres");
            (format!("driver = 'postgres'\nurl = '{url}'"), "bridge")
        }
    };
    let site = Site::new().await.with_config(&format!(
        "[resources.shop]\n{driver}\nmigrations = 'shop'\n{settings}
         [resources.notes]\n{driver}\nmigrations = 'shop'\n{settings}
         [tiers.pool]\nresources = {{ shop = 'pool' }}
         [tiers.silo]\nresources = {{ shop = 'silo' }}
         [tiers.bridge]\nresources = {{ shop = '{own_place}', notes = 'pool' }}
         [tiers.both]\nresources = {{ shop = 'pool', notes = '{own_place}' }}
         [tiers.notes]\nresources = {{ notes = 'pool' }}"
    ));
    site.write("shop/0001_items.sql", schema.sql);
    site
}

impl Installation {
    pub async fn start(engine: Engine, schema: Schema) -> Self {
        Self::on(site(engine, schema, "").await, schema).await
    }

    pub async fn on(site: Site, schema: Schema) -> Self {
        let pause = Pause::default();
        Self { server: TestServer::with_hooks(site, pause.hooks()).await, schema, pause }
    }

    pub async fn restart(self, change: impl AsyncFnOnce(Site) -> Site) -> Self {
        Self { server: self.server.restart(change).await, ..self }
    }

    pub async fn back_up(&self, file: &str) {
        self.site.run(&["backup", file]).await.expect_exit(0);
    }

    /// Loses Tenantry's own database, restores it from the backup, and serves again.
    pub async fn restore(self, file: &str) -> Self {
        let restored = self.restart(async |site| restore_into_new_database(site, file).await).await;
        restored.go_on().await;
        restored
    }

    /// Restores as a snapshot would, which Tenantry cannot know of, so that no job is held.
    pub async fn restore_without_hold(self, file: &str) -> Self {
        let restored = self.restart(async |site| restore_into_new_database(site, file).await).await;
        let mut tx = restored.db().begin().await.unwrap();
        hold::release(&mut tx).await.unwrap();
        tx.commit().await.unwrap();
        restored.go_on().await;
        restored
    }

    /// Begins a tier change whose moves stop at `moment`. Gives false if it was refused.
    pub async fn begin_paused(&self, tenant: &Tenant, tier: &str, moment: Moment) -> bool {
        self.pause.set(Some(moment));
        let reply = self.post(&tenant.route("/tier-change"), json!({"tier": tier})).await;
        self.idle().await;
        reply.status == 202
    }

    /// Lets paused moves go on, and waits until nothing more happens.
    pub async fn go_on(&self) {
        self.pause.set(None);
        let sql = "UPDATE outbox SET run_at = $1 WHERE last_error = $2 AND lease_token IS NULL";
        self.db().write::<()>(sql, &[&self.hooks.clock.now(), &PAUSED]).await.unwrap();
        self.idle().await;
    }

    /// Waits until every job has ended, or waits for the test, for a release or for a later day.
    pub async fn idle(&self) {
        let sql = "SELECT kind, last_error FROM outbox job
                   WHERE failed_at IS NULL AND run_at < $1
                     AND NOT (lane = 'billing' AND $3)
                     AND NOT EXISTS (
                         SELECT 1 FROM outbox waiting
                         WHERE (waiting.id = job.id OR waiting.ordering_key = job.ordering_key)
                           AND waiting.lease_token IS NULL
                           AND ($3 AND waiting.last_error = $2 OR waiting.run_at > $1))
                     AND NOT (kind = 'resource.expire' AND attempts > 0 AND lease_token IS NULL)";
        let started = std::time::Instant::now();
        loop {
            let soon = self.hooks.clock.now() + TimeDelta::minutes(10);
            let is_held = hold::is_active(self.db()).await.unwrap();
            let jobs: Vec<(String, Option<String>)> =
                self.db().all(sql, &[&soon, &hold::CAUSE, &is_held]).await.unwrap();
            if jobs.is_empty() {
                return;
            }
            assert!(started.elapsed().as_secs() < 90, "these jobs never end: {jobs:#?}");
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }

    pub async fn pass(&self, time: TimeDelta) {
        self.idle().await;
        self.advance_clock(time);
        self.idle().await;
    }

    /// Changes the tier, and waits for the notes that follow the change.
    pub async fn move_to(&self, tenant: &Tenant, tier: &str) -> Value {
        let workflow = self.change_tier(tenant, tier, "completed").await;
        self.idle().await;
        workflow
    }

    /// The registry's rows of one resource of the tenant.
    pub async fn rows(&self, tenant: &Tenant, name: &str, role: &str) -> Vec<Value> {
        let route = format!("/resources?tenant_id={}&name={name}&role={role}", tenant.id);
        self.get_ok(&route).await["items"].as_array().unwrap().clone()
    }

    pub async fn retained(&self, tenant: &Tenant) -> Vec<Value> {
        self.rows(tenant, "shop", "retained").await
    }

    /// Connects as an application would to one row of the registry.
    pub async fn connect(&self, row: &Value, tenant: &Tenant) -> sqlx::Result<Connection> {
        let address = match row["outputs"]["path"].as_str() {
            Some(path) => path.to_owned(),
            None => {
                let secrets = self.get(&format!("/resources/{}/secrets", text(&row["id"]))).await;
                secrets.body["url"].as_str().ok_or(sqlx::Error::RowNotFound)?.to_owned()
            }
        };
        Connection::open(&address, tenant, self.schema.spelling).await
    }

    /// Connects to the place that the registry hands out.
    pub async fn enter(&self, tenant: &Tenant, name: &str) -> sqlx::Result<Connection> {
        let rows = self.rows(tenant, name, "current").await;
        self.connect(rows.first().ok_or(sqlx::Error::RowNotFound)?, tenant).await
    }

    /// Writes rows to `shop`, and gives their keys.
    pub async fn write(&self, tenant: &Tenant, count: usize) -> BTreeSet<i64> {
        let keys = new_keys(count);
        self.enter(tenant, "shop").await.unwrap().insert(&keys).await.unwrap();
        keys
    }

    /// The keys that the tenant's application finds in `shop`.
    pub async fn keys(&self, tenant: &Tenant) -> BTreeSet<i64> {
        self.enter(tenant, "shop").await.unwrap().keys().await.unwrap()
    }

    pub async fn keys_in(&self, row: &Value, tenant: &Tenant) -> BTreeSet<i64> {
        self.connect(row, tenant).await.unwrap().keys().await.unwrap()
    }

    /// Runs `tenantry reconcile`, and gives each finding as its kind and its detail.
    pub async fn reconcile(&self, options: &[&str]) -> Vec<String> {
        let output = self.cli(&[&["reconcile", "--json"], options].concat()).await;
        let outcome: Value = output.stdout.parse().expect(&output.stderr);
        self.idle().await;
        let findings = outcome["findings"].as_array().unwrap().iter();
        findings.map(|one| format!("{}: {}", text(&one["kind"]), text(&one["detail"]))).collect()
    }

    /// Imports a tenant under the id that it had.
    pub async fn import(&self, tenant: &Tenant, tier: &str) {
        let Tenant { id, slug, admin } = tenant;
        let file = format!("id,name,slug,tier,admin_email\n{id},{slug},{slug},{tier},{admin}\n");
        self.site.write("lost.csv", file);
        self.cli(&["tenant", "import", "lost.csv"]).await.expect_exit(0);
        self.idle().await;
    }
}

async fn restore_into_new_database(site: Site, file: &str) -> Site {
    let site = moved(site, has_postgres()).await;
    site.run(&["restore", file]).await.expect_exit(0);
    site
}

/// Keys that no other row has, so that any tenants can share a pool.
pub fn new_keys(count: usize) -> BTreeSet<i64> {
    static NEXT: AtomicI64 = AtomicI64::new(1);
    let first = NEXT.fetch_add(count as i64, Ordering::Relaxed);
    (first..first + count as i64).collect()
}
