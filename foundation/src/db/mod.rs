//! SQLite and PostgreSQL behind one interface, so that each query is written once.
//!
//! Queries use `$1`, `$2` and so on as placeholders, in SQL that both databases accept. [`Read`]
//! runs a query on the [`Db`] or in a [`Tx`]. Writes need a `Tx`, or [`Db::write`] for a single
//! statement.
//!
//! The two databases differ in how writers wait for each other:
//!
//! - SQLite has one writer connection. Code that calls [`Db::begin`] or [`Db::write`] while it
//!   holds a `Tx` waits for itself, until it times out.
//! - PostgreSQL runs many writers at once. Code that reads a row in order to change it must use
//!   [`Tx::lock`], or another transaction may change the row in between.

mod connect;
mod foreign_keys;
mod health;
mod query;
mod rows;
pub mod schema;
mod tx;
mod version_check;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::BoxFuture;
use sqlx::{AssertSqlSafe, PgPool, SqlitePool};

pub use connect::{DatabaseConfig, Location, is_outage};
pub use query::{Query, containing, starting_with};
pub use rows::{Arg, Args, Fetch, Read, Record, Rows};
pub use sqlx::types::Json;
pub use tx::{RawTransaction, Tx};

use self::foreign_keys::ForeignKeys;
use self::health::Health;
use self::schema::Migration;
use crate::events::Subscriptions;
use crate::opaque::Opaque;
use crate::outbox::LaneWakers;
use crate::{Clock, DateTime, Result};

/// The timeout releases the locks of a node that has frozen or lost its network.
const BEGIN_POSTGRES: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '30s'";

/// A handle to Tenantry's own database. Clones share the connection pools.
#[derive(Clone)]
pub struct Db(Arc<Opaque<Shared>>);

struct Shared {
    pools: Pools,
    migrations: &'static [Migration],
    clock: Clock,
    lane_wakers: LaneWakers,
    subscriptions: Subscriptions,
    token_changes: AtomicU64,
    health: Arc<Health>,
}

enum Pools {
    Sqlite { writer: SqlitePool, readers: SqlitePool, foreign_keys: ForeignKeys },
    Postgres { pool: PgPool, behind_pooler: bool },
}

impl Db {
    pub async fn open(
        location: &Location,
        clock: Clock,
        subscriptions: Subscriptions,
    ) -> Result<Self> {
        Self::open_with_migrations(location, clock, subscriptions, schema::all()).await
    }

    /// Opens the database as a binary with these migrations would. Tests use this to act as an
    /// earlier or a later release.
    pub async fn open_with_migrations(
        location: &Location,
        clock: Clock,
        subscriptions: Subscriptions,
        migrations: &'static [Migration],
    ) -> Result<Self> {
        let health = Arc::new(Health::default());
        let pools = connect::open(location, health.clone()).await?;
        let shared = Shared {
            pools,
            migrations,
            clock,
            lane_wakers: LaneWakers::default(),
            subscriptions,
            token_changes: AtomicU64::new(0),
            health,
        };
        Ok(Self(Arc::new(Opaque::new(shared))))
    }

    /// Begins a transaction that may write. Fails if a newer release has migrated the database.
    pub fn begin(&self) -> BoxFuture<'_, Result<Tx>> {
        // The box shortens the build; see `crate::opaque`.
        Box::pin(self.begin_and_check_version())
    }

    async fn begin_and_check_version(&self) -> Result<Tx> {
        let known_version = schema::latest(self.migrations());
        match &self.0.pools {
            Pools::Sqlite { writer, .. } => {
                // IMMEDIATE waits for the write lock now. A plain BEGIN would take the lock at its
                // first write, and fail there without waiting if another process had it.
                let raw = writer.begin_with("BEGIN IMMEDIATE").await?;
                let tx = Tx::new(self.clone(), RawTransaction::Sqlite(raw));
                version_check::on_sqlite(&tx, known_version).await?;
                Ok(tx)
            }
            Pools::Postgres { pool, .. } => {
                let sql = format!("{BEGIN_POSTGRES}; {}", version_check::query(known_version));
                self.begin_on_postgres(pool, &sql).await.map_err(version_check::translate_error)
            }
        }
    }

    /// Begins a transaction for a migration or a restore, whatever the schema's version is.
    ///
    /// On SQLite, foreign keys are off in this transaction. Deletes do not cascade, and violations
    /// are found only by the commit.
    pub async fn begin_migration(&self) -> Result<Tx> {
        match &self.0.pools {
            Pools::Sqlite { writer, foreign_keys, .. } => {
                let raw = foreign_keys.disable_and_begin(writer).await?;
                let mut tx = Tx::new(self.clone(), RawTransaction::Sqlite(raw));
                tx.check_foreign_keys_at_commit();
                Ok(tx)
            }
            Pools::Postgres { pool, .. } => self.begin_on_postgres(pool, BEGIN_POSTGRES).await,
        }
    }

    /// Begins a read-only transaction that sees the whole database as it is at one moment.
    pub async fn begin_snapshot(&self) -> Result<Tx> {
        match &self.0.pools {
            Pools::Sqlite { readers, .. } => {
                let raw = readers.begin().await?;
                Ok(Tx::new(self.clone(), RawTransaction::Sqlite(raw)))
            }
            Pools::Postgres { pool, .. } => {
                // The lock keeps migrations out. If a migration rewrote a table after the snapshot
                // was taken, the snapshot would see that table as empty.
                let sql = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
                           LOCK TABLE schema_migrations IN ACCESS SHARE MODE";
                self.begin_on_postgres(pool, sql).await
            }
        }
    }

    async fn begin_on_postgres(&self, pool: &PgPool, sql: &str) -> Result<Tx> {
        let beginning = async { Ok(pool.begin_with(AssertSqlSafe(sql)).await?) };
        let raw = self.unless_down(beginning).await?;
        Ok(Tx::new(self.clone(), RawTransaction::Postgres(raw)))
    }

    /// Runs one `INSERT`, `UPDATE` or `DELETE` as its own transaction, and returns the rows of its
    /// `RETURNING` clause. Fails if a newer release has migrated the database.
    pub async fn write<T: Record>(&self, sql: &str, args: Args<'_>) -> Result<Vec<T>> {
        if self.is_postgres() {
            let sql = version_check::with_statement(schema::latest(self.migrations()), sql);
            return self.all(&sql, args).await.map_err(version_check::translate_error);
        }
        let tx = self.begin().await?;
        let returned = tx.all(sql, args).await?;
        tx.commit().await?;
        Ok(returned)
    }

    /// Deletes the rows of `table` whose `expires_at` has passed. `key` is its primary key.
    ///
    /// Each batch is a short transaction, so that other writers do not have to wait long.
    pub async fn sweep(&self, table: &'static str, key: &'static str) -> Result<()> {
        const BATCH_SIZE: usize = 500;
        let sql = format!(
            "DELETE FROM {table}
             WHERE {key} IN (SELECT {key} FROM {table} WHERE expires_at < $1 LIMIT {BATCH_SIZE})
               AND expires_at < $1
             RETURNING 1"
        );
        loop {
            let deleted = self.write::<(i32,)>(&sql, &[&self.clock().now()]).await?;
            if deleted.len() < BATCH_SIZE {
                return Ok(());
            }
        }
    }

    pub async fn close(&self) {
        match &self.0.pools {
            Pools::Sqlite { writer, readers, .. } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres { pool, .. } => pool.close().await,
        }
    }

    /// The migrations that this binary knows.
    pub fn migrations(&self) -> &'static [Migration] {
        self.0.migrations
    }

    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// The time on the PostgreSQL server, or `None` on SQLite, which has no server.
    pub async fn server_time(&self) -> Result<Option<DateTime>> {
        if !self.is_postgres() {
            return Ok(None);
        }
        let (time,) = self.one("SELECT clock_timestamp()", &[]).await?;
        Ok(Some(time))
    }

    /// Counts this node's commits that called [`Tx::affects_tokens`]. A cache that token checks
    /// rely on is stale if the count has changed since the cache was filled.
    pub fn token_changes(&self) -> u64 {
        self.0.token_changes.load(Ordering::SeqCst)
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.0.pools, Pools::Postgres { .. })
    }

    pub(crate) fn lane_wakers(&self) -> &LaneWakers {
        &self.0.lane_wakers
    }

    pub(crate) fn subscriptions(&self) -> &Subscriptions {
        &self.0.subscriptions
    }
}

impl Read for Db {
    fn rows<'a>(&'a self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<Rows>> {
        Box::pin(self.unless_down(async move {
            match &self.0.pools {
                Pools::Sqlite { readers, .. } => {
                    let rows = rows::sqlite_query(sql, args)?.fetch_all(readers).await?;
                    Ok(Rows::Sqlite(rows))
                }
                Pools::Postgres { pool, behind_pooler: false } => {
                    let rows = rows::postgres_query(sql, args)?.fetch_all(pool).await?;
                    Ok(Rows::Postgres(rows))
                }
                Pools::Postgres { pool, behind_pooler: true } => {
                    // Outside a transaction, PgBouncer could prepare the statement on one server
                    // connection and execute it on another.
                    let mut tx = pool.begin().await?;
                    let rows = rows::postgres_query(sql, args)?.fetch_all(&mut *tx).await?;
                    tx.commit().await?;
                    Ok(Rows::Postgres(rows))
                }
            }
        }))
    }
}
