//! A folder with a config and an empty database, as an operator has before bootstrap.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};
use tempfile::TempDir;
use tenantry::config::Config;

use super::inbox::Inbox;

const CONFIG: &str = r#"
[server]
listen = "ADDRESS"
public_url = "http://ADDRESS"

[rate_limits]
enabled = false

[system_admins]
mfa = "optional"

[tenant_clients]
audiences = ["orders"]

[resources.orders]
driver = "sqlite"
migrations = "orders"

[tiers.basic]
self_service = true
resources = { orders = "pool" }

[tiers.premium]
directory = "dedicated"
resources = { orders = "silo" }
price = "price_premium"
trial = "14d"

[clients.app]
secret = "app secret+/%"
redirect_uris = ["http://app.test/callback", "http://{tenant}.app.test/callback"]
scopes = ["tenantry"]

[clients.spa]
redirect_uris = ["http://app.test/callback"]

[clients.service]
secret = "service-secret"
grant_types = ["client_credentials"]
audience = "orders"
scopes = ["orders:read", "tenantry:resources", "tenantry:entitlements", "tenantry:usage"]
"#;

const ORDERS: &str = "CREATE TABLE orders (id INTEGER PRIMARY KEY, tenant_id TEXT, item TEXT);";

pub struct Site {
    folder: TempDir,
    pub port: u16,
    /// Settings on top of the file, as `TENANTRY_SECTION__KEY` variables.
    pub environment: Vec<(String, String)>,
}

impl Site {
    pub async fn new() -> Self {
        Self::empty().await.configured()
    }

    pub fn configured(self) -> Self {
        self.write("tenantry.toml", CONFIG.replace("ADDRESS", &format!("127.0.0.1:{}", self.port)));
        self.write("orders/0001_orders.sql", ORDERS);
        self
    }

    /// On SQLite, whichever database the suite runs on.
    pub fn empty_on_sqlite() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), port: free_port(), environment: Vec::new() }
    }

    pub async fn empty() -> Self {
        let site = Self::empty_on_sqlite();
        match std::env::var("TEST_DATABASE").as_deref() {
            Ok("postgres") => site.set("database.url", &new_postgres_database("postgres").await),
            Ok("sqlite") | Err(_) => site,
            Ok(other) => panic!("TEST_DATABASE is {other}, not sqlite or postgres"),
        }
    }

    pub fn set(mut self, key: &str, value: &str) -> Self {
        let name = format!("TENANTRY_{}", key.replace('.', "__").to_uppercase());
        self.environment.retain(|(earlier, _)| *earlier != name);
        self.environment.push((name, value.to_owned()));
        self
    }

    /// Adds sections to the config.
    pub fn with_config(self, sections: &str) -> Self {
        self.write("tenantry.toml", format!("{}\n{sections}\n", self.read("tenantry.toml")));
        self
    }

    pub fn edit_config(&self, from: &str, to: &str) {
        super::assert_contains(self.read("tenantry.toml"), from);
        self.write("tenantry.toml", self.read("tenantry.toml").replace(from, to));
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn write(&self, relative: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(relative).parent().unwrap()).unwrap();
        std::fs::write(self.path(relative), content).unwrap();
    }

    pub fn read(&self, relative: &str) -> String {
        std::fs::read_to_string(self.path(relative)).unwrap_or_default()
    }

    /// The names in a folder, sorted. A missing folder has none.
    pub fn files(&self, relative: &str) -> Vec<String> {
        let entries = self.path(relative).read_dir().into_iter().flatten();
        let mut names: Vec<_> =
            entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn config(&self) -> Config {
        Config::load(&self.path("tenantry.toml"), &self.environment).unwrap()
    }

    pub fn url(&self) -> String {
        self.config().server.public_url.as_str().to_owned()
    }

    pub fn inbox(&self) -> Inbox {
        Inbox(self.path("data/mail"))
    }
}

/// A port below the ephemeral range, so that no outgoing connection takes it before its server.
pub fn free_port() -> u16 {
    free_ports(1)
}

/// The first of `count` in a row.
pub fn free_ports(count: u16) -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset =
            (std::process::id() * 977 + TAKEN.fetch_add(count.into(), Ordering::Relaxed)) % 20_000;
        let port = 11_000 + offset as u16;
        if (port..port + count).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return port;
        }
    }
}

/// The URL of a database on the server that `tests/full` starts.
pub fn postgres_url(user: &str, database: &str) -> String {
    let port =
        std::env::var("TEST_POSTGRES_PORT").expect("run tests/full, which starts PostgreSQL");
    format!("postgres://{user}:{user}@127.0.0.1:{port}/{database}")
}

pub async fn new_postgres_database(user: &str) -> String {
    let name = format!("test_{}", uuid::Uuid::new_v4().simple());
    let mut server = PgConnection::connect(&postgres_url(user, "postgres")).await.unwrap();
    server.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    postgres_url(user, &name)
}
