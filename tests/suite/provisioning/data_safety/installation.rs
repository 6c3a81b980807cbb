//! A test server with the database resources `shop` and `notes`, and an operator's actions on it.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::atomic::{AtomicI64, Ordering};

use foundation::db::Read;
use foundation::hold;

use super::application::Connection;
use super::pause::{PAUSED, Pause};
use super::*;

/// Dereferences to its [`TestServer`].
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

/// A site with the config in `installation.toml`. `settings` are added to both resources.
pub async fn site(engine: Engine, schema: Schema, settings: &str) -> Site {
    let (driver, dedicated) = match engine {
        Engine::Sqlite => ("driver = 'sqlite'".to_owned(), "silo"),
        Engine::Postgres => {
            let url = site::postgres_url("provisioner", "postgres");
            (format!("driver = 'postgres'\nurl = '{url}'"), "bridge")
        }
    };
    let config = include_str!("installation.toml")
        .replace("# DRIVER", &driver)
        .replace("# SETTINGS", settings)
        .replace("DEDICATED", dedicated);
    let site = Site::new().await.with_config(&config);
    site.write("shop/0001_items.sql", schema.sql);
    site
}

impl Installation {
    pub async fn start(engine: Engine, schema: Schema) -> Self {
        Self::start_on(site(engine, schema, "").await, schema).await
    }

    pub async fn start_on(site: Site, schema: Schema) -> Self {
        let pause = Pause::default();
        Self { server: TestServer::with_hooks(site, pause.hooks()).await, schema, pause }
    }

    pub async fn restart(self, change: impl AsyncFnOnce(Site) -> Site) -> Self {
        Self { server: self.server.restart(change).await, ..self }
    }

    pub async fn back_up(&self, file: &str) {
        self.site.run(&["backup", file]).await.expect_exit(0);
    }

    /// Discards Tenantry's own database, restores it from the backup, and starts the node again.
    pub async fn restore(self, file: &str) -> Self {
        let restored = self.restart(async |site| restore_into_new_database(site, file).await).await;
        restored.resume_moves().await;
        restored
    }

    /// Imitates a restore from a disk snapshot. Tenantry cannot detect one, so it holds no jobs.
    pub async fn restore_without_hold(self, file: &str) -> Self {
        let restored = self.restart(async |site| restore_into_new_database(site, file).await).await;
        let mut tx = restored.db().begin().await.unwrap();
        hold::release(&mut tx).await.unwrap();
        tx.commit().await.unwrap();
        restored.resume_moves().await;
        restored
    }

    /// Starts a tier change whose moves stop at `pause_point`. Returns whether the API accepted it.
    pub async fn start_paused_move(
        &self,
        tenant: &Tenant,
        tier: &str,
        pause_point: PausePoint,
    ) -> bool {
        self.pause.set(Some(pause_point));
        let response = self.post(&tenant.route("/tier-change"), json!({"tier": tier})).await;
        self.wait_until_idle().await;
        response.status == 202
    }

    /// Lets paused moves continue, and waits until the node is idle.
    pub async fn resume_moves(&self) {
        self.pause.set(None);
        let sql = "UPDATE outbox SET run_at = $1 WHERE last_error = $2 AND lease_token IS NULL";
        self.db().write::<()>(sql, &[&self.hooks.clock.now(), &PAUSED]).await.unwrap();
        self.wait_until_idle().await;
    }

    /// Waits until every remaining job is blocked: by the test, by the hold after a restore, or
    /// because it is scheduled for later.
    pub async fn wait_until_idle(&self) {
        // `$1` is a time in the near future, `$2` is the error of a held job, and `$3` is whether
        // the installation is held.
        let sql = include_str!("runnable_jobs.sql");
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

    /// Advances the clock, and waits for the jobs that become due.
    pub async fn let_time_pass(&self, time: TimeDelta) {
        self.wait_until_idle().await;
        self.advance_clock(time);
        self.wait_until_idle().await;
    }

    /// Changes the tier, waits for the jobs that follow the change, and returns the workflow.
    pub async fn move_to(&self, tenant: &Tenant, tier: &str) -> Value {
        let workflow = self.change_tier(tenant, tier, "completed").await;
        self.wait_until_idle().await;
        workflow
    }

    /// The registry's rows for the tenant's resource `name` with this role, such as `current`.
    pub async fn registry_rows(&self, tenant: &Tenant, name: &str, role: &str) -> Vec<Value> {
        let route = format!("/resources?tenant_id={}&name={name}&role={role}", tenant.id);
        self.get_ok(&route).await["items"].as_array().unwrap().clone()
    }

    /// The registry's rows for the tenant's retained copies of `shop`.
    pub async fn retained_copies(&self, tenant: &Tenant) -> Vec<Value> {
        self.registry_rows(tenant, "shop", "retained").await
    }

    /// Connects as the application to the database that a row of the registry describes.
    pub async fn connect(&self, row: &Value, tenant: &Tenant) -> sqlx::Result<Connection> {
        let address = match row["outputs"]["path"].as_str() {
            Some(path) => path.to_owned(),
            None => {
                let secrets = self.get(&format!("/resources/{}/secrets", text(&row["id"]))).await;
                secrets.body["url"].as_str().ok_or(sqlx::Error::RowNotFound)?.to_owned()
            }
        };
        Connection::open(&address, tenant, self.schema.id_format).await
    }

    /// Connects to the database that the registry currently gives out for this resource.
    pub async fn connect_current(&self, tenant: &Tenant, name: &str) -> sqlx::Result<Connection> {
        let rows = self.registry_rows(tenant, name, "current").await;
        self.connect(rows.first().ok_or(sqlx::Error::RowNotFound)?, tenant).await
    }

    /// Inserts `count` rows into the tenant's `shop`, and returns their ids.
    pub async fn write_rows(&self, tenant: &Tenant, count: usize) -> BTreeSet<i64> {
        let ids = new_row_ids(count);
        self.connect_current(tenant, "shop").await.unwrap().insert(&ids).await.unwrap();
        ids
    }

    /// The ids of the rows that the tenant's application finds in `shop`.
    pub async fn row_ids(&self, tenant: &Tenant) -> BTreeSet<i64> {
        self.connect_current(tenant, "shop").await.unwrap().row_ids().await.unwrap()
    }

    /// The ids of the tenant's rows in the database that a row of the registry describes.
    pub async fn row_ids_in(&self, row: &Value, tenant: &Tenant) -> BTreeSet<i64> {
        self.connect(row, tenant).await.unwrap().row_ids().await.unwrap()
    }

    /// Runs `tenantry reconcile`, and returns each finding as `kind: detail`.
    pub async fn reconcile(&self, options: &[&str]) -> Vec<String> {
        let output = self.cli(&[&["reconcile", "--json"], options].concat()).await;
        let outcome: Value = output.stdout.parse().expect(&output.stderr);
        self.wait_until_idle().await;
        let findings = outcome["findings"].as_array().unwrap().iter();
        findings
            .map(|finding| format!("{}: {}", text(&finding["kind"]), text(&finding["detail"])))
            .collect()
    }

    /// Imports a tenant that the registry has lost, with its original id.
    pub async fn import(&self, tenant: &Tenant, tier: &str) {
        let Tenant { id, slug, admin } = tenant;
        let file = format!("id,name,slug,tier,admin_email\n{id},{slug},{slug},{tier},{admin}\n");
        self.site.write("lost.csv", file);
        self.cli(&["tenant", "import", "lost.csv"]).await.expect_exit(0);
        self.wait_until_idle().await;
    }
}

async fn restore_into_new_database(site: Site, file: &str) -> Site {
    let site = site.with_new_database(site::suite_uses_postgres()).await;
    site.run(&["restore", file]).await.expect_exit(0);
    site
}

/// Ids that no other row has, so that any two tenants can share a pool without conflicts.
pub fn new_row_ids(count: usize) -> BTreeSet<i64> {
    static NEXT: AtomicI64 = AtomicI64::new(1);
    let first = NEXT.fetch_add(count as i64, Ordering::Relaxed);
    (first..first + count as i64).collect()
}
