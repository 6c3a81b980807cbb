//! Opens the connection pools that the `[database]` section of the config describes.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{
    SqliteConnectOptions, SqliteError, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection, SqlitePool};

use super::Pools;
use super::foreign_keys::ForeignKeys;
use super::health::Health;
use crate::Result;
use crate::config::{Checker, Secret};

/// How long a query waits for a connection or for the write lock.
const SQLITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a query waits for a connection.
const POSTGRES_TIMEOUT: Duration = Duration::from_secs(5);
/// A PostgreSQL connection that has been idle for longer than this is pinged before it is used.
const PING_AFTER_IDLE: Duration = Duration::from_millis(100);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DatabaseConfig {
    /// The PostgreSQL database, as `postgres://user:password@host/name`. If this is not set,
    /// Tenantry uses a SQLite file in `data_dir`
    url: Option<Secret>,
    /// The most connections that each node opens to PostgreSQL. A node uses one more connection to
    /// detect outages
    max_connections: u32,
    /// Set this if `url` points to
    /// [PgBouncer in transaction mode](../guides/deployment.md#pgbouncer)
    pooler: bool,
}

impl Default for DatabaseConfig {
    fn default() -> Self {
        Self { url: None, max_connections: 16, pooler: false }
    }
}

impl DatabaseConfig {
    pub fn check(&mut self, checker: &mut Checker) {
        if let Some(url) = checker.secret("database.url", self.url.as_mut()) {
            if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
                checker.problem("database.url", "must start with postgres://; omit it for SQLite");
            } else if let Err(error) = PgConnectOptions::from_str(url) {
                checker.problem("database.url", error.to_string());
            }
        }
        if !(2..=1000).contains(&self.max_connections) {
            checker.problem("database.max_connections", "must be from 2 to 1000");
        }
    }

    pub fn location(&self, data_dir: &Path) -> Location {
        match &self.url {
            Some(url) => Location::Postgres {
                url: url.clone(),
                connections: self.max_connections,
                pooler: self.pooler,
            },
            None => Location::Sqlite(data_dir.join("tenantry.db")),
        }
    }
}

/// Where Tenantry's database is.
#[derive(Debug)]
pub enum Location {
    Sqlite(PathBuf),
    /// A temporary SQLite database in memory.
    Memory,
    Postgres {
        url: Secret,
        connections: u32,
        /// Whether `url` points to PgBouncer in transaction mode.
        pooler: bool,
    },
}

impl Location {
    /// Whether this is a SQLite file that does not exist. Opening the database would create it.
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Sqlite(path) if !path.exists())
    }
}

pub(super) async fn open(location: &Location, health: Arc<Health>) -> Result<Pools> {
    match location {
        Location::Sqlite(path) => open_sqlite(path).await,
        Location::Memory => {
            let foreign_keys = ForeignKeys::default();
            let pool = writer_pool_options(&foreign_keys).connect("sqlite::memory:").await?;
            Ok(Pools::Sqlite { writer: pool.clone(), readers: pool, foreign_keys })
        }
        Location::Postgres { url, connections, pooler } => {
            open_postgres(url, *connections, *pooler, health).await
        }
    }
}

async fn open_postgres(
    url: &Secret,
    max_connections: u32,
    behind_pooler: bool,
    health: Arc<Health>,
) -> Result<Pools> {
    // PgBouncer rejects a client that sends `extra_float_digits`.
    let mut options = PgConnectOptions::from_str(url.expose())?
        .extra_float_digits(None)
        .disable_statement_logging();
    if behind_pooler {
        options = options.statement_cache_capacity(0);
    }

    // Connect once without the pool, to get a useful error. The pool would retry until its timeout,
    // and then report only that it timed out.
    let Ok(connected) = tokio::time::timeout(POSTGRES_TIMEOUT * 2, options.connect()).await else {
        return Err(anyhow::anyhow!("PostgreSQL does not answer").into());
    };
    connected?.close().await?;

    let pool = PgPoolOptions::new()
        .max_connections(max_connections)
        .acquire_timeout(POSTGRES_TIMEOUT)
        .test_before_acquire(false)
        .before_acquire(move |connection, metadata| {
            // A connection from before an outage is closed. After a failover, it could still point
            // to the former primary.
            let is_usable = !health.has_changed_within(metadata.age);
            Box::pin(async move {
                if is_usable && metadata.idle_for > PING_AFTER_IDLE {
                    connection.ping().await?;
                }
                Ok(is_usable)
            })
        })
        .connect_lazy_with(options);
    Ok(Pools::Postgres { pool, behind_pooler })
}

async fn open_sqlite(path: &Path) -> Result<Pools> {
    let options = SqliteConnectOptions::new()
        .filename(path)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(SQLITE_TIMEOUT)
        .pragma("secure_delete", "fast")
        .disable_statement_logging();

    // One batch of an import changes over a thousand pages. SQLite's defaults are 2 MB of cache and
    // a checkpoint every thousand pages, with which each of those pages is written several times.
    let writer_options = options
        .clone()
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .pragma("cache_size", "-8000")
        .pragma("wal_autocheckpoint", "8000");
    let foreign_keys = ForeignKeys::default();
    let writer = connect_writer(writer_options, &foreign_keys).await?;

    let readers = SqlitePoolOptions::new()
        .max_connections(4)
        .test_before_acquire(false)
        .acquire_timeout(SQLITE_TIMEOUT)
        .connect_lazy_with(options.pragma("query_only", "on"));
    Ok(Pools::Sqlite { writer, readers, foreign_keys })
}

/// Retries while the file is busy. When two processes switch a new file to WAL mode at the same
/// time, SQLite ignores the busy timeout and fails one of them immediately.
async fn connect_writer(
    options: SqliteConnectOptions,
    foreign_keys: &ForeignKeys,
) -> Result<SqlitePool> {
    let mut retries_left = 100;
    loop {
        match writer_pool_options(foreign_keys).connect_with(options.clone()).await {
            Ok(pool) => return Ok(pool),
            Err(error) if is_outage(&error) && retries_left > 0 => retries_left -= 1,
            Err(error) => return Err(error.into()),
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// A pool of one connection that stays open. Writers queue for that connection.
fn writer_pool_options(foreign_keys: &ForeignKeys) -> SqlitePoolOptions {
    foreign_keys
        .enable_on_release(SqlitePoolOptions::new())
        .max_connections(1)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
        .acquire_timeout(SQLITE_TIMEOUT)
}

const SQLITE_BUSY: i32 = 5;
const SQLITE_LOCKED: i32 = 6;

/// Prefixes of the SQLSTATE codes of errors that a retry may not get again.
const TRANSIENT_POSTGRES_ERRORS: [&str; 8] = [
    "08",    // The connection failed.
    "25006", // The server is read-only, as after a failover.
    "25P03", // The transaction was idle for too long.
    "25P04", // The transaction timed out.
    "40",    // The transaction was rolled back, as after a deadlock.
    "53",    // The server is out of memory, disk space or connections.
    "55P03", // Waiting for a lock timed out.
    "57P",   // The server is shutting down or starting.
];

/// Whether the database is unreachable or busy, so that the same query may work later.
pub fn is_outage(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed => true,
        sqlx::Error::Database(error) => {
            let code = error.code().unwrap_or_default();
            if error.try_downcast_ref::<SqliteError>().is_some() {
                // The lowest byte of SQLite's extended result code is the primary code.
                let primary_code = code.parse::<i32>().unwrap_or(0) & 0xff;
                return matches!(primary_code, SQLITE_BUSY | SQLITE_LOCKED);
            }
            TRANSIENT_POSTGRES_ERRORS.iter().any(|prefix| code.starts_with(prefix))
        }
        _ => false,
    }
}
