//! Runs Tenantry inside the test's process, with a clock that the test can advance.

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

/// One bootstrapped node. It dereferences to an [`ApiClient`] that is a system admin.
pub struct TestServer {
    pub site: Site,
    /// The node's services, for tests that call them directly.
    pub app: App,
    /// The test's clock, and any wrappers around workflow steps and drivers.
    pub hooks: Hooks,
    pub url: String,
    /// What bootstrap returned, including the API credentials and the admin's invitation link.
    pub report: Report,
    api: ApiClient,
    stop: CancellationToken,
    node: JoinHandle<anyhow::Result<()>>,
}

/// API calls on the server, such as `server.get(..)`, are made as a system admin.
impl Deref for TestServer {
    type Target = ApiClient;

    fn deref(&self) -> &ApiClient {
        &self.api
    }
}

/// A tenant that the test has created.
#[derive(Clone)]
pub struct Tenant {
    pub id: String,
    pub slug: String,
    /// The email of the tenant's first admin.
    pub admin: String,
}

impl Tenant {
    /// The tenant's API route, followed by `rest`.
    pub fn route(&self, rest: &str) -> String {
        format!("/tenants/{}{rest}", self.id)
    }
}

/// The default hooks. Provisioner scripts are supervised by the real binary, because the test's own
/// executable does not have that subcommand.
pub fn hooks() -> Hooks {
    Hooks { executable: env!("CARGO_BIN_EXE_tenantry").into(), ..Hooks::default() }
}

/// Runs bootstrap inside the test's process, with [`ADMIN`] as the system admin.
pub async fn bootstrap(site: &Site, hooks: &Hooks) -> Report {
    let admin_email = Some(ADMIN.parse().unwrap());
    let options = Options { admin_email, dry_run: false, new_api_secret: false, dev: false };
    bootstrap::run(&site.config(), &options, hooks).await.unwrap()
}

impl TestServer {
    /// Starts a server on a new site with the default config.
    pub async fn start() -> Self {
        Self::start_on(Site::new().await).await
    }

    /// Bootstraps `site` and starts a server on it.
    pub async fn start_on(site: Site) -> Self {
        Self::with_hooks(site, hooks()).await
    }

    /// Like [`Self::start_on`], with hooks that can inject faults or share a clock.
    pub async fn with_hooks(site: Site, hooks: Hooks) -> Self {
        let report = bootstrap(&site, &hooks).await;
        assert_eq!(report.error, None);
        Self::serve(site, hooks, report).await
    }

    /// Stops the node, lets `change` edit its site, and starts it again without bootstrap.
    pub async fn restart(self, change: impl AsyncFnOnce(Site) -> Site) -> Self {
        self.stop.cancel();
        self.node.await.unwrap().unwrap();
        Self::serve(change(self.site).await, self.hooks, self.report).await
    }

    /// Starts a server on a site that has been bootstrapped already.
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

    /// Starts a second node on the same database, as a child process. Returns it and its URL.
    pub async fn second_node(&self) -> (process::ServerProcess, String) {
        let port = site::free_port();
        let mut command = self.site.command(&["serve"]);
        command.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
        let node = process::ServerProcess::start(command, port, self.site.path("second.log")).await;
        (node, format!("http://127.0.0.1:{port}"))
    }

    pub fn db(&self) -> &Db {
        &self.app.services.cx.db
    }

    /// Moves this node's clock. Child processes keep the real time.
    pub fn advance_clock(&self, by: TimeDelta) {
        self.hooks.clock.advance(by);
    }

    /// Counts rows. `from` is a table name, optionally followed by a `WHERE` clause.
    pub async fn count_rows(&self, from: &str) -> i64 {
        self.db().one::<(i64,)>(&format!("SELECT count(*) FROM {from}"), &[]).await.unwrap().0
    }

    /// The number of rows in each table of Tenantry's database.
    pub async fn row_counts(&self) -> BTreeMap<String, i64> {
        let tables = match self.db().is_postgres() {
            true => "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'",
            false => {
                "SELECT name FROM sqlite_schema WHERE type = 'table'
                 AND name NOT LIKE 'tenant_search%'"
            }
        };
        let mut counts = BTreeMap::new();
        for (table,) in self.db().all::<(String,)>(tables, &[]).await.unwrap() {
            counts.insert(table.clone(), self.count_rows(&table).await);
        }
        // This table is only a summary of `tenants`.
        counts.remove("tenant_counts");
        counts
    }

    /// The tables in which `text` occurs, in any column and any letter case.
    pub async fn tables_containing(&self, text: &str) -> Vec<String> {
        let mut matching = Vec::new();
        for table in self.row_counts().await.into_keys() {
            let mut whole_row = format!("{table}::text");
            if !self.db().is_postgres() {
                // SQLite cannot cast a row to text, so this concatenates the table's columns.
                let join = "SELECT group_concat('ifnull(\"' || name || '\", 0)', ' || ')
                            FROM pragma_table_info($1)";
                (whole_row,) = self.db().one(join, &[&table]).await.unwrap();
                whole_row = whole_row.replace("ifnull(", "quote(ifnull(").replace(", 0)", ", 0))");
            }
            let matching_rows = format!("{table} WHERE lower({whole_row}) LIKE lower('%{text}%')");
            if self.count_rows(&matching_rows).await > 0 {
                matching.push(table);
            }
        }
        matching
    }

    /// Counts the jobs that have not failed and are scheduled before `time`.
    pub async fn jobs_due_before(&self, time: foundation::DateTime) -> usize {
        let sql = "SELECT 1 FROM outbox WHERE failed_at IS NULL AND run_at < $1";
        self.db().all::<()>(sql, &[&time]).await.unwrap().len()
    }

    /// Waits until no job is running or due in the next ten minutes.
    pub async fn wait_for_jobs(&self) {
        let soon = self.hooks.clock.now() + TimeDelta::minutes(10);
        wait_until("the outbox to empty", async || self.jobs_due_before(soon).await == 0).await;
    }

    /// Onboards a tenant, and has its admin accept the invitation with [`PASSWORD`].
    pub async fn tenant_with_admin(&self, name: &str, tier: &str) -> Tenant {
        let tenant = self.onboard(name, tier).await;
        self.accept_invitation(&tenant.admin).await;
        tenant
    }

    /// Invites a user and has them accept. Returns the user's API route.
    pub async fn add_user(&self, tenant: &Tenant, email: &str, role: &str) -> String {
        let user = self.post(&tenant.route("/users"), json!({"email": email, "role": role})).await;
        let route = tenant.route(&format!("/users/{}", text(&user.expect(201)["id"])));
        self.accept_invitation(email).await;
        route
    }

    /// Follows the link in the invitation email, and sets [`PASSWORD`].
    pub async fn accept_invitation(&self, email: &str) {
        let mut browser = Browser::new();
        browser.open(&self.site.inbox().take(email).await.link()).await;
        browser.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to");
    }

    /// The OIDC client `app` of the default config.
    pub async fn relying_party(&self) -> RelyingParty {
        RelyingParty::discover(&self.url, "app", Some("app secret+/%")).await
    }

    /// Signs in as this user of this tenant, and returns an API client with their token.
    pub async fn as_user(&self, tenant: &Tenant, email: &str) -> ApiClient {
        let parameters = [("tenant", tenant.slug.as_str()), ("scope", "openid tenantry")];
        let tokens = self.relying_party().await.sign_in(email, &parameters).await;
        ApiClient::with_token(&self.url, Some(&tokens.access_token))
    }

    /// Accepts the system admin's invitation with [`PASSWORD`], and returns the signed-in browser.
    /// The invitation works only once.
    pub async fn sign_in_to_console(&self) -> Browser {
        let mut admin = Browser::new();
        admin.open(self.report.admin_invitation_url.as_ref().unwrap()).await;
        admin.submit(&[("password", PASSWORD)]).await.expect(200, "New tenant");
        admin
    }
}
