//! Copies a released installation from the fixtures into the test's own folder, and upgrades it.
//!
//! The fixture contains the folder and the ports that its script used. Those are replaced in the
//! database before bootstrap runs, so Tenantry does not see the installation as having moved.

use std::path::Path;
use std::process::Command;

use ::identity::baseline::ApiCredentials;
use foundation::db::{Db, Json, Read, Tx};
use foundation::secrets::SealingKey;
use foundation::{Clock, DateTime};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor};
use tenantry::app::Hooks;
use uuid::Uuid;

use super::*;
use crate::billing::fake::Stripe;
use crate::harness::process::ServerProcess;
use crate::harness::receiver::WebhookReceiver;

const FROZEN_FOLDER: &str = "/tmp/tenantry-fixture/";
const FROZEN_POSTGRES_PORT: u16 = 9482;
pub const FROZEN_URL: &str = "http://localhost:9480";
const CALLBACK: &str = "http://app.test/callback";

/// Long enough for the leases and the provisioners' calls of the killed node to have timed out.
const DOWNTIME: TimeDelta = TimeDelta::minutes(5);

#[derive(Clone, Copy, PartialEq)]
pub enum Database {
    Sqlite,
    Postgres,
}

/// The release's config and its tenants' databases, with Tenantry's own database still empty.
pub struct Fixture {
    site: Site,
    made_on: Database,
    folder: &'static str,
    /// Each test has a server of its own, since the fixture's roles have fixed names.
    postgres: Option<ServerProcess>,
    postgres_port: u16,
}

impl Fixture {
    pub async fn made_on(made_on: Database) -> Self {
        let folder = match made_on {
            Database::Sqlite => "sqlite",
            Database::Postgres => "postgres",
        };
        let postgres_port = site::free_port();
        let mut fixture =
            Self { site: Site::empty_on_sqlite(), made_on, folder, postgres: None, postgres_port };
        fixture.write_config();
        fixture.load_sqlite_resources().await;
        if made_on == Database::Postgres {
            fixture.start_postgres().await;
            fixture.psql("postgres", "postgres", "postgres/shop.sql").await;
        }
        fixture
    }

    /// Puts Tenantry's own database back as the release left it.
    pub async fn load_database(&self) {
        let dump = format!("{}/tenantry.sql", self.folder);
        match self.made_on {
            Database::Sqlite => {
                load_sqlite(&fixture_path(&dump), &self.site.path("data/tenantry.db")).await
            }
            Database::Postgres => self.psql("provisioner", "tenantry", &dump).await,
        }
    }

    /// Restores the release's backup with this binary.
    pub async fn restore_backup(&mut self, to: Database) {
        if to == Database::Postgres && self.made_on == Database::Sqlite {
            self.start_postgres().await;
            let url = self.postgres_url("provisioner", "tenantry");
            self.site.environment.push(("TENANTRY_DATABASE__URL".to_owned(), url));
        }
        if to == Database::Sqlite && self.made_on == Database::Postgres {
            let url = self.postgres_url("provisioner", "tenantry");
            self.site.edit_config(&format!("url = \"{url}\""), "");
        }
        let backup = fixture_path(&format!("{}/tenantry.backup", self.folder));
        self.site.run(&["restore", backup.to_str().unwrap()]).await.expect_exit(0);
    }

    /// Bootstraps and serves. The clock starts shortly after the release's node was stopped.
    pub async fn upgrade(self) -> Upgraded {
        let facts = fixture_json(&format!("{}/facts.json", self.folder));
        let hooks = server::hooks();
        let stopped_at: DateTime = text(&facts["stopped_at"]).parse().unwrap();
        hooks.clock.advance(stopped_at + DOWNTIME - hooks.clock.now());
        let stripe = Stripe::new(hooks.clock.clone());
        stripe.state().books.customers = items(&facts["stripe_customers"]).cloned().collect();
        stripe.go_online().await;
        let receiver = WebhookReceiver::start().await;
        self.replace_addresses(&receiver).await;

        let site = self.site.set("billing.api_base", &format!("http://127.0.0.1:{}", stripe.port));
        let server = bootstrap_and_serve(site, hooks, &facts).await;
        Upgraded {
            server,
            facts,
            made_on: self.made_on,
            stripe,
            receiver,
            _postgres: self.postgres,
        }
    }

    fn write_config(&self) {
        for file in ["stack.sh", "orders/0001_orders.sql", "shop/0001_orders.sql"] {
            self.site.write(file, fixture_text(&format!("site/{file}")));
        }
        let mut config = fixture_text("site/tenantry.toml")
            .replace(":9480\"", &format!(":{}\"", self.site.port))
            .replace(&format!(":{FROZEN_POSTGRES_PORT}/"), &format!(":{}/", self.postgres_port));
        if self.made_on == Database::Postgres {
            config = config.replace("\n#postgres ", "\n");
        }
        self.site.write("tenantry.toml", config);
    }

    async fn load_sqlite_resources(&self) {
        let folder = self.site.path("data/resources/orders");
        std::fs::create_dir_all(&folder).unwrap();
        for entry in fixture_path(self.folder).join("orders").read_dir().unwrap() {
            let dump = entry.unwrap().path();
            load_sqlite(&dump, &folder.join(dump.file_name().unwrap()).with_extension("db")).await;
        }
    }

    async fn start_postgres(&mut self) {
        let server = ServerProcess::postgres(self.postgres_port, &self.site.path("postgres")).await;
        self.postgres = Some(server);
        let url = self.postgres_url("provisioner", "postgres");
        let mut connection = sqlx::PgConnection::connect(&url).await.unwrap();
        connection.execute("CREATE DATABASE tenantry").await.unwrap();
    }

    fn postgres_url(&self, user: &str, database: &str) -> String {
        format!("postgres://{user}:{user}@127.0.0.1:{}/{database}", self.postgres_port)
    }

    async fn psql(&self, user: &str, database: &str, dump: &str) {
        let mut command = Command::new("psql");
        command.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file"]).arg(fixture_path(dump));
        command.arg(self.postgres_url(user, database));
        process::run(command).await.expect_exit(0);
    }

    /// Uses plain SQL, because the product's own types may need a later schema.
    async fn replace_addresses(&self, receiver: &WebhookReceiver) {
        let db = open_database(&self.site).await;
        let mut tx = db.begin().await.unwrap();
        tx.execute("UPDATE webhooks SET url = $1", &[&receiver.url]).await.unwrap();
        let resources = tx.all::<(Uuid, Json<Value>)>("SELECT id, outputs FROM resources", &[]);
        for (id, Json(mut outputs)) in resources.await.unwrap() {
            if let Some(path) = outputs["path"].as_str() {
                outputs["path"] = json!(self.site.path(path.strip_prefix(FROZEN_FOLDER).unwrap()));
            }
            if outputs["port"] == FROZEN_POSTGRES_PORT {
                outputs["port"] = json!(self.postgres_port);
                self.replace_sealed_port(&mut tx, id).await;
            }
            let sql = "UPDATE resources SET outputs = $2 WHERE id = $1";
            tx.execute(sql, &[&id, &outputs]).await.unwrap();
        }
        tx.commit().await.unwrap();
        db.close().await;
    }

    async fn replace_sealed_port(&self, tx: &mut Tx, resource: Uuid) {
        let master_key = self.site.config().secrets.master_key.unwrap();
        let master_key = SealingKey::new(master_key.expose()).unwrap();
        let sql = "SELECT data_key, secrets FROM installation, resources WHERE resources.id = $1";
        let (data_key, secrets): (Vec<u8>, Vec<u8>) = tx.one(sql, &[&resource]).await.unwrap();
        let data_key: String = master_key.open("data key", &data_key).unwrap();
        let data_key = SealingKey::new(&data_key).unwrap();

        let purpose = format!("secrets of the resource {resource}");
        let mut secrets: Value = data_key.open(&purpose, &secrets).unwrap();
        let mut url: reqwest::Url = text(&secrets["url"]).parse().unwrap();
        url.set_port(Some(self.postgres_port)).unwrap();
        secrets["url"] = json!(url.as_str());
        let sealed = data_key.seal(&purpose, &secrets).unwrap();
        let sql = "UPDATE resources SET secrets = $2 WHERE id = $1";
        tx.execute(sql, &[&resource, &sealed]).await.unwrap();
    }
}

async fn load_sqlite(dump: &Path, file: &Path) {
    let options = SqliteConnectOptions::new().filename(file).create_if_missing(true);
    let mut connection = options.connect().await.unwrap();
    connection.execute(AssertSqlSafe(std::fs::read_to_string(dump).unwrap())).await.unwrap();
    connection.close().await.unwrap();
}

async fn open_database(site: &Site) -> Db {
    let location = site.config().database_location();
    Db::open(&location, Clock::default(), Default::default()).await.unwrap()
}

/// Checks the row counts after bootstrap, before the node's jobs can change them.
async fn bootstrap_and_serve(site: Site, hooks: Hooks, facts: &Value) -> TestServer {
    let mut report = server::bootstrap(&site, &hooks).await;
    assert_eq!(report.error, None);
    let db = open_database(&site).await;
    assert!(entries(&facts["rows"]).count() > 0, "the fixture lists no tables");

    for (table, released) in entries(&facts["rows"]) {
        let (rows,): (i64,) = db.one(&format!("SELECT count(*) FROM {table}"), &[]).await.unwrap();
        assert!(rows >= released.as_i64().unwrap(), "{table} has {rows} of its {released} rows");
    }
    db.close().await;

    // Bootstrap shows the secret only once, so it comes from the fixture.
    let client_secret = text(&facts["api_client"]["client_secret"]).to_owned();
    report.api_client = Some(ApiCredentials { client_id: "tenantry-api", client_secret });
    TestServer::serve(site, hooks, report).await
}

/// This binary, serving what the release made.
pub struct Upgraded {
    pub server: TestServer,
    /// The ids, tokens and secrets that the release gave out.
    pub facts: Value,
    pub made_on: Database,
    pub stripe: Stripe,
    pub receiver: WebhookReceiver,
    _postgres: Option<ServerProcess>,
}

/// These methods send OAuth requests by hand, because a library would reject tokens as expired.
impl Upgraded {
    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.server.url)
    }

    pub fn tenant(&self, slug: &str) -> Tenant {
        let id = text(&self.facts["tenants"][slug]).to_owned();
        Tenant { id, slug: slug.to_owned(), admin: format!("admin@{slug}.test") }
    }

    pub fn authorization_url(&self, tenant: &str) -> String {
        let request = "client_id=app&response_type=code&scope=openid+email+profile";
        self.url(&format!("/oauth/authorize?{request}&redirect_uri={CALLBACK}&tenant={tenant}"))
    }

    /// Posts a form with the application's credentials.
    pub async fn post_as_app(&self, path: &str, form: &[(&str, &str)]) -> ApiResponse {
        ApiResponse::fetch(
            http().post(self.url(path)).basic_auth("app", Some("app-secret")).form(form),
        )
        .await
    }

    /// Exchanges the code that the browser has brought to the application.
    pub async fn redeem(&self, browser: &Browser) -> Value {
        let code = browser.query_param("code").unwrap_or_else(|| panic!("{}", browser.text()));
        let form =
            [("grant_type", "authorization_code"), ("code", &code), ("redirect_uri", CALLBACK)];
        self.post_as_app("/oauth/token", &form).await.expect(200)
    }

    pub async fn machine_tokens(&self) -> Value {
        let client = &self.facts["machine_client"];
        let request = http()
            .post(self.url("/oauth/token"))
            .basic_auth(text(&client["client_id"]), Some(text(&client["client_secret"])))
            .form(&[("grant_type", "client_credentials")]);
        ApiResponse::fetch(request).await.expect(200)
    }
}
