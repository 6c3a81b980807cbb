//! A bootstrapped node inside the test's process, with a clock that the test can advance.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use foundation::db::{Db, Read};
use tenantry::app::{App, Hooks};
use tenantry::bootstrap::{self, Options, Report};
use tenantry::node::{self, Node};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::*;

pub struct TestServer {
    pub site: Site,
    pub app: App,
    pub hooks: Hooks,
    pub url: String,
    pub report: Report,
    api: ApiClient,
    stop: CancellationToken,
    node: JoinHandle<anyhow::Result<()>>,
}

/// Calls on a server are a system admin's.
impl Deref for TestServer {
    type Target = ApiClient;

    fn deref(&self) -> &ApiClient {
        &self.api
    }
}

#[derive(Clone)]
pub struct Tenant {
    pub id: String,
    pub slug: String,
    pub admin: String,
}

impl Tenant {
    /// The tenant's API route, followed by `rest`.
    pub fn route(&self, rest: &str) -> String {
        format!("/tenants/{}{rest}", self.id)
    }
}

/// The test's own executable cannot supervise scripts.
pub fn hooks() -> Hooks {
    Hooks { executable: env!("CARGO_BIN_EXE_tenantry").into(), ..Hooks::default() }
}

pub async fn bootstrap(site: &Site, hooks: &Hooks) -> Report {
    let admin_email = Some(ADMIN.parse().unwrap());
    let options = Options { admin_email, dry_run: false, new_api_secret: false, dev: false };
    bootstrap::run(&site.config(), &options, hooks).await.unwrap()
}

impl TestServer {
    pub async fn start() -> Self {
        Self::start_on(Site::new().await).await
    }

    pub async fn start_on(site: Site) -> Self {
        Self::with_hooks(site, hooks()).await
    }

    pub async fn with_hooks(site: Site, hooks: Hooks) -> Self {
        let report = bootstrap(&site, &hooks).await;
        assert_eq!(report.error, None);
        Self::serve(site, hooks, report).await
    }

    /// Stops the node, lets `change` alter its site, and starts it again without bootstrap.
    pub async fn restart(self, change: impl AsyncFnOnce(Site) -> Site) -> Self {
        self.stop.cancel();
        self.node.await.unwrap().unwrap();
        Self::serve(change(self.site).await, self.hooks, self.report).await
    }

    pub async fn serve(site: Site, hooks: Hooks, report: Report) -> Self {
        let app = App::open(Arc::new(site.config()), &hooks).await.unwrap();
        let listener = node::listen(app.config.server.listen).await.unwrap();
        let stop = CancellationToken::new();
        let node = Node { app: app.clone(), listener, only: None, dev_pages: None };
        let node = tokio::spawn(node.run(stop.clone()));
        let url = site.url();
        let api = ApiClient::for_bootstrap_client(&url, &report);
        Self { site, app, hooks, url, report, api, stop, node }
    }

    /// A second node, in a process of its own. Gives its URL too.
    pub async fn second_node(&self) -> (process::ServerProcess, String) {
        let (port, mut command) = (site::free_port(), self.site.command(&["serve"]));
        command.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
        (
            process::ServerProcess::start(command, port, self.site.path("second.log")).await,
            format!("http://127.0.0.1:{port}"),
        )
    }

    pub fn db(&self) -> &Db {
        &self.app.services.cx.db
    }

    pub fn advance_clock(&self, by: TimeDelta) {
        self.hooks.clock.advance(by);
    }

    pub async fn count_rows(&self, from: &str) -> i64 {
        self.db().one::<(i64,)>(&format!("SELECT count(*) FROM {from}"), &[]).await.unwrap().0
    }

    /// The number of rows in every table, whichever tables there are.
    pub async fn row_counts(&self) -> BTreeMap<String, i64> {
        let tables = match self.db().is_postgres() {
            true => "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'",
            false => {
                "SELECT name FROM sqlite_schema WHERE type = 'table'
                 AND name NOT LIKE 'tenant_search%'"
            }
        };
        let mut census = BTreeMap::new();
        for (table,) in self.db().all::<(String,)>(tables, &[]).await.unwrap() {
            census.insert(table.clone(), self.count_rows(&table).await);
        }
        // It only adds up what `tenants` holds.
        census.remove("tenant_counts");
        census
    }

    /// The tables in which this text occurs, in any column and letter case.
    pub async fn tables_containing(&self, text: &str) -> Vec<String> {
        let mut holding = Vec::new();
        for table in self.row_counts().await.into_keys() {
            let mut whole_row = format!("{table}::text");
            if !self.db().is_postgres() {
                let join = "SELECT group_concat('ifnull(\"' || name || '\", 0)', ' || ')
                            FROM pragma_table_info($1)";
                (whole_row,) = self.db().one(join, &[&table]).await.unwrap();
                whole_row = whole_row.replace("ifnull(", "quote(ifnull(").replace(", 0)", ", 0))");
            }
            if self
                .count_rows(&format!("{table} WHERE lower({whole_row}) LIKE lower('%{text}%')"))
                .await
                > 0
            {
                holding.push(table);
            }
        }
        holding
    }

    pub async fn jobs_due_before(&self, time: foundation::DateTime) -> usize {
        let sql = "SELECT 1 FROM outbox WHERE failed_at IS NULL AND run_at < $1";
        self.db().all::<()>(sql, &[&time]).await.unwrap().len()
    }

    /// Waits until no job is running or due soon.
    pub async fn wait_for_jobs(&self) {
        let soon = self.hooks.clock.now() + TimeDelta::minutes(10);
        eventually("the outbox to empty", async || {
            (self.jobs_due_before(soon).await == 0).then_some(())
        })
        .await;
    }

    /// Onboards a tenant whose admin has chosen [`PASSWORD`].
    pub async fn tenant_with_admin(&self, name: &str, tier: &str) -> Tenant {
        let tenant = self.onboard(name, tier).await;
        self.accept_invitation(&tenant.admin).await;
        tenant
    }

    /// Adds a user who has accepted their invitation, and gives their API route.
    pub async fn add_user(&self, tenant: &Tenant, email: &str, role: &str) -> String {
        let user = self.post(&tenant.route("/users"), json!({"email": email, "role": role})).await;
        let route = tenant.route(&format!("/users/{}", text(&user.expect(201)["id"])));
        self.accept_invitation(email).await;
        route
    }

    pub async fn accept_invitation(&self, email: &str) {
        let mut browser = Browser::new();
        browser.open(&self.site.inbox().take(email).await.link()).await;
        browser.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to");
    }

    pub async fn relying_party(&self) -> RelyingParty {
        RelyingParty::discover(&self.url, "app", Some("app secret+/%")).await
    }

    /// The API as this user of this tenant.
    pub async fn as_user(&self, tenant: &Tenant, email: &str) -> ApiClient {
        let asking = [("tenant", tenant.slug.as_str()), ("scope", "openid tenantry")];
        let tokens = self.relying_party().await.sign_in(email, &asking).await;
        ApiClient::with_token(&self.url, Some(&tokens.access_token))
    }

    /// A browser in which the system admin has chosen [`PASSWORD`] and is signed in.
    pub async fn sign_in_to_console(&self) -> Browser {
        let mut admin = Browser::new();
        admin.open(self.report.admin_invitation_url.as_ref().unwrap()).await;
        admin.submit(&[("password", PASSWORD)]).await.expect(200, "New tenant");
        admin
    }
}
