//! Where the database is, and opening it with the settings that keep it durable.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection};

use super::Pools;
use super::foreign_keys::ForeignKeys;
use super::health::Health;
use crate::Result;
use crate::config::{Checker, Secret};

const SQLITE_WAIT: Duration = Duration::from_secs(30);
const POSTGRES_WAIT: Duration = Duration::from_secs(5);
/// A connection that has answered as lately as this is used without asking it again.
const TRUSTED_WHILE_IDLE: Duration = Duration::from_millis(100);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DatabaseConfig {
    /// `postgres://user:password@host/name`. Without it, SQLite in `data_dir`
    url: Option<Secret>,
    /// Per node, on PostgreSQL. One more watches for outages
    max_connections: u32,
    /// `url` leads to [PgBouncer in transaction mode](deployment.md#pgbouncer)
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

#[derive(Debug)]
pub enum Location {
    Sqlite(PathBuf),
    /// A throwaway SQLite database.
    Memory,
    Postgres {
        url: Secret,
        connections: u32,
        pooler: bool,
    },
}

impl Location {
    /// Whether opening it would create a file.
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Sqlite(path) if !path.exists())
    }
}

pub(super) async fn open(location: &Location, health: Arc<Health>) -> Result<Pools> {
    match location {
        Location::Sqlite(path) => sqlite(path).await,
        Location::Memory => {
            let foreign_keys = ForeignKeys::default();
            let pool = one_connection(&foreign_keys).connect("sqlite::memory:").await?;
            Ok(Pools::Sqlite { writer: pool.clone(), readers: pool, foreign_keys })
        }
        Location::Postgres { url, connections, pooler } => {
            // PgBouncer refuses a client that sends this setting.
            let options = PgConnectOptions::from_str(url.expose())?.extra_float_digits(None);
            let mut options = options.disable_statement_logging();
            if *pooler {
                options = options.statement_cache_capacity(0);
            }
            // A pool retries until its timeout and then hides why it could not connect.
            let first = tokio::time::timeout(POSTGRES_WAIT * 2, options.connect()).await;
            first.map_err(|_| anyhow::anyhow!("PostgreSQL does not answer"))??.close().await?;
            let pool = PgPoolOptions::new().max_connections(*connections);
            let pool =
                pool.test_before_acquire(false).before_acquire(move |connection, history| {
                    // After a failover, an older connection still leads to the former primary.
                    let is_current = !health.was_down_within(history.age);
                    Box::pin(async move {
                        if is_current && history.idle_for > TRUSTED_WHILE_IDLE {
                            connection.ping().await?;
                        }
                        Ok(is_current)
                    })
                });
            let pool = pool.acquire_timeout(POSTGRES_WAIT).connect_lazy_with(options);
            Ok(Pools::Postgres { pool, pooler: *pooler })
        }
    }
}

async fn sqlite(path: &Path) -> Result<Pools> {
    let options = SqliteConnectOptions::new()
        .filename(path)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(SQLITE_WAIT)
        .pragma("secure_delete", "fast")
        .disable_statement_logging();
    // An import's batch changes over a thousand pages. With the defaults, of 2 MB of cache and a
    // checkpoint every thousand pages, each of them would be written several times.
    let creating = (options.clone().create_if_missing(true).journal_mode(SqliteJournalMode::Wal))
        .pragma("cache_size", "-8000")
        .pragma("wal_autocheckpoint", "8000");
    let foreign_keys = ForeignKeys::default();
    // Switching a new file to WAL ignores the busy timeout when two processes do it at once.
    let mut tries_left = 100;
    let writer = loop {
        match one_connection(&foreign_keys).connect_with(creating.clone()).await {
            Err(error) if is_outage(&error) && tries_left > 0 => tries_left -= 1,
            result => break result?,
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    };
    let readers = SqlitePoolOptions::new()
        .max_connections(4)
        .test_before_acquire(false)
        .acquire_timeout(SQLITE_WAIT)
        .connect_lazy_with(options.pragma("query_only", "on"));
    Ok(Pools::Sqlite { writer, readers, foreign_keys })
}

fn one_connection(foreign_keys: &ForeignKeys) -> SqlitePoolOptions {
    foreign_keys
        .restore_on_release(SqlitePoolOptions::new())
        .max_connections(1)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
        .acquire_timeout(SQLITE_WAIT)
}

/// Whether the database is unreachable or busy, so that the same call may work later.
pub fn is_outage(error: &sqlx::Error) -> bool {
    const SQLITE_BUSY: i32 = 5;
    const SQLITE_LOCKED: i32 = 6;
    match error {
        sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed => true,
        sqlx::Error::Database(error) => {
            let code = error.code().unwrap_or_default();
            if error.try_downcast_ref::<sqlx::sqlite::SqliteError>().is_some() {
                return matches!(code.parse().unwrap_or(0) & 0xff, SQLITE_BUSY | SQLITE_LOCKED);
            }
            // Lost, read-only, idle, deadlock, out of resources, lock timeout, shutting down.
            ["08", "25006", "25P03", "25P04", "40", "53", "55P03", "57P"]
                .iter()
                .any(|class| code.starts_with(class))
        }
        _ => false,
    }
}
