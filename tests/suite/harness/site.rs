//! A temporary folder with a config and an empty database, as an operator has before bootstrap.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};
use tempfile::TempDir;
use tenantry::config::Config;

use super::inbox::Inbox;

const CONFIG: &str = include_str!("site.toml");

/// The first migration of the tenants' `orders` database.
const ORDERS: &str = "CREATE TABLE orders (id INTEGER PRIMARY KEY, tenant_id TEXT, item TEXT);";

/// The files, port and environment of one installation. Dropping it deletes the folder.
pub struct Site {
    folder: TempDir,
    pub port: u16,
    /// Variables for the installation, such as `TENANTRY_SECTION__KEY` overrides of the config.
    pub environment: Vec<(String, String)>,
}

impl Site {
    /// A site with the default config in `site.toml`.
    pub async fn new() -> Self {
        Self::empty().await.configured()
    }

    /// Writes the default config and the tenants' first migration.
    pub fn configured(self) -> Self {
        self.write("tenantry.toml", CONFIG.replace("ADDRESS", &format!("127.0.0.1:{}", self.port)));
        self.write("orders/0001_orders.sql", ORDERS);
        self
    }

    /// A site without a config. It uses SQLite even when the suite runs on PostgreSQL.
    pub fn empty_on_sqlite() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), port: free_port(), environment: Vec::new() }
    }

    /// A site without a config, on the kind of database that `TEST_DATABASE` names.
    pub async fn empty() -> Self {
        let site = Self::empty_on_sqlite();
        match std::env::var("TEST_DATABASE").as_deref() {
            Ok("postgres") => site.set("database.url", &new_postgres_database("postgres").await),
            Ok("sqlite") | Err(_) => site,
            Ok(other) => panic!("TEST_DATABASE is {other}, not sqlite or postgres"),
        }
    }

    /// Overrides one config key, such as `server.listen`, with an environment variable.
    pub fn set(mut self, key: &str, value: &str) -> Self {
        let name = format!("TENANTRY_{}", key.replace('.', "__").to_uppercase());
        self.environment.retain(|(earlier, _)| *earlier != name);
        self.environment.push((name, value.to_owned()));
        self
    }

    /// Appends sections to the config file.
    pub fn with_config(self, sections: &str) -> Self {
        self.write("tenantry.toml", format!("{}\n{sections}\n", self.read("tenantry.toml")));
        self
    }

    /// Replaces every `from` in the config file. Panics if there is none.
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

    /// The content of a file, or an empty string if it does not exist.
    pub fn read(&self, relative: &str) -> String {
        std::fs::read_to_string(self.path(relative)).unwrap_or_default()
    }

    /// The sorted file names in a folder. A missing folder counts as empty.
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

    /// Discards Tenantry's own database, and points the site at a new, empty one.
    pub async fn with_new_database(mut self, on_postgres: bool) -> Self {
        self.environment.retain(|(name, _)| name != "TENANTRY_DATABASE__URL");
        for file in self.files("data").iter().filter(|name| name.starts_with("tenantry.db")) {
            std::fs::remove_file(self.path("data").join(file)).unwrap();
        }
        if on_postgres {
            self.set("database.url", &new_postgres_database("postgres").await)
        } else {
            self
        }
    }
}

/// Whether the suite runs on PostgreSQL, as it does under `tests/full`.
pub fn suite_uses_postgres() -> bool {
    std::env::var("TEST_DATABASE").as_deref() == Ok("postgres")
}

/// Finds a free port below the ephemeral range, so that no outgoing connection can take it before
/// the test's server binds it.
pub fn free_port() -> u16 {
    free_ports(1)
}

/// Finds `count` consecutive free ports, and returns the first.
pub fn free_ports(count: u16) -> u16 {
    static PORTS_USED: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = (std::process::id() * 977
            + PORTS_USED.fetch_add(count.into(), Ordering::Relaxed))
            % 20_000;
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

/// Creates an empty database on the server that `tests/full` starts, and returns its URL.
pub async fn new_postgres_database(user: &str) -> String {
    let name = format!("test_{}", uuid::Uuid::new_v4().simple());
    let mut server = PgConnection::connect(&postgres_url(user, "postgres")).await.unwrap();
    server.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    postgres_url(user, &name)
}
