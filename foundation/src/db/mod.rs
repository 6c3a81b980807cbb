//! SQLite and PostgreSQL behind one interface, so that each query is written once.
//!
//! SQLite has a single writer: calling [`Db::begin`] or [`Db::write`] while holding a [`Tx`] waits
//! until it times out. PostgreSQL has many, so a read that leads to a write must [`Tx::lock`].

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
pub use rows::{Arg, Args, Read, Record, Rows};
pub use sqlx::types::Json;
pub use tx::{RawTransaction, Tx};

use self::foreign_keys::ForeignKeys;
use self::schema::Migration;
use crate::events::Subscriptions;
use crate::outbox::Bells;
use crate::{Clock, DateTime, Result};

/// The limit frees the locks of a node that has frozen or lost its network.
const BEGIN_POSTGRES: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '30s'";

#[derive(Clone)]
pub struct Db(Arc<Shared>);

struct Shared {
    pools: Pools,
    migrations: &'static [Migration],
    clock: Clock,
    bells: Bells,
    subscriptions: Subscriptions,
    token_changes: AtomicU64,
    health: Arc<health::Health>,
}

enum Pools {
    Sqlite { writer: SqlitePool, readers: SqlitePool, foreign_keys: ForeignKeys },
    Postgres { pool: PgPool, pooler: bool },
}

impl Db {
    pub async fn open(at: &Location, clock: Clock, subscriptions: Subscriptions) -> Result<Self> {
        Self::open_with_migrations(at, clock, subscriptions, schema::all()).await
    }

    /// Opens the database as a binary with these migrations would. Tests use it to stand in for an
    /// earlier or a later release.
    pub async fn open_with_migrations(
        at: &Location,
        clock: Clock,
        subscriptions: Subscriptions,
        migrations: &'static [Migration],
    ) -> Result<Self> {
        let health = Arc::new(health::Health::default());
        let pools = connect::open(at, health.clone()).await?;
        Ok(Self(Arc::new(Shared {
            pools,
            migrations,
            clock,
            bells: Bells::default(),
            subscriptions,
            token_changes: 0.into(),
            health,
        })))
    }

    /// Refuses once a newer release has migrated the database.
    pub async fn begin(&self) -> Result<Tx> {
        let known = schema::latest(self.0.migrations);
        match &self.0.pools {
            Pools::Sqlite { writer, .. } => {
                // A deferred transaction fails at once if it has to wait to become a writer.
                let open = writer.begin_with("BEGIN IMMEDIATE").await?;
                let tx = Tx::new(self.clone(), RawTransaction::Sqlite(open));
                version_check::on_sqlite(&tx, known).await?;
                Ok(tx)
            }
            Pools::Postgres { pool, .. } => {
                let sql = format!("{BEGIN_POSTGRES}; {}", version_check::query(known));
                self.begin_on_postgres(pool, &sql).await.map_err(version_check::explain)
            }
        }
    }

    /// Begins on a schema of any version, or on none. On SQLite, foreign keys neither cascade nor
    /// refuse a statement; the commit checks them.
    pub async fn begin_migration(&self) -> Result<Tx> {
        match &self.0.pools {
            Pools::Sqlite { writer, foreign_keys, .. } => {
                let open = foreign_keys.begin_without(writer).await?;
                let mut tx = Tx::new(self.clone(), RawTransaction::Sqlite(open));
                tx.check_foreign_keys_at_commit();
                Ok(tx)
            }
            Pools::Postgres { pool, .. } => self.begin_on_postgres(pool, BEGIN_POSTGRES).await,
        }
    }

    /// Begins to read the database as it is at one moment, with no migration in between.
    pub async fn begin_snapshot(&self) -> Result<Tx> {
        match &self.0.pools {
            Pools::Sqlite { readers, .. } => {
                Ok(Tx::new(self.clone(), RawTransaction::Sqlite(readers.begin().await?)))
            }
            // To a snapshot from before a migration, a table that it rewrote would look empty.
            Pools::Postgres { pool, .. } => {
                let sql = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
                           LOCK TABLE schema_migrations IN ACCESS SHARE MODE";
                self.begin_on_postgres(pool, sql).await
            }
        }
    }

    async fn begin_on_postgres(&self, pool: &PgPool, sql: &str) -> Result<Tx> {
        let beginning = async { Ok(pool.begin_with(AssertSqlSafe(sql)).await?) };
        let open = self.unless_down(beginning).await?;
        Ok(Tx::new(self.clone(), RawTransaction::Postgres(open)))
    }

    /// Runs one `INSERT`, `UPDATE` or `DELETE` as its own transaction, and gives the rows of its
    /// `RETURNING`. Refuses once a newer release has migrated the database.
    pub async fn write<T: Record>(&self, sql: &str, args: Args<'_>) -> Result<Vec<T>> {
        if self.is_postgres() {
            let sql = version_check::with_statement(schema::latest(self.0.migrations), sql);
            return self.all(&sql, args).await.map_err(version_check::explain);
        }
        let tx = self.begin().await?;
        let returned = tx.all(sql, args).await?;
        tx.commit().await?;
        Ok(returned)
    }

    /// Deletes the rows of `table` whose `expires_at` has passed, in batches that hold no one up.
    pub async fn sweep(&self, table: &'static str, key: &'static str) -> Result<()> {
        const BATCH: usize = 500;
        let sql = format!(
            "DELETE FROM {table}
             WHERE {key} IN (SELECT {key} FROM {table} WHERE expires_at < $1 LIMIT {BATCH})
               AND expires_at < $1
             RETURNING 1"
        );
        while self.write::<(i32,)>(&sql, &[&self.clock().now()]).await?.len() == BATCH {}
        Ok(())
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

    /// SQLite has no clock of its own.
    pub async fn server_time(&self) -> Result<Option<DateTime>> {
        if !self.is_postgres() {
            return Ok(None);
        }
        self.one("SELECT clock_timestamp()", &[]).await.map(|(time,)| Some(time))
    }

    /// How many of this node's commits were marked with [`Tx::affects_tokens`].
    pub fn token_changes(&self) -> u64 {
        self.0.token_changes.load(Ordering::SeqCst)
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.0.pools, Pools::Postgres { .. })
    }

    pub(crate) fn bells(&self) -> &Bells {
        &self.0.bells
    }

    pub(crate) fn subscriptions(&self) -> &Subscriptions {
        &self.0.subscriptions
    }
}

impl Read for Db {
    fn rows<'a>(&'a self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<Rows>> {
        Box::pin(self.unless_down(async move {
            Ok(match &self.0.pools {
                Pools::Sqlite { readers, .. } => {
                    Rows::Sqlite(rows::sqlite(sql, args)?.fetch_all(readers).await?)
                }
                Pools::Postgres { pool, pooler: false } => {
                    Rows::Postgres(rows::postgres(sql, args)?.fetch_all(pool).await?)
                }
                // Only a transaction keeps a statement's parsing and running on one server.
                Pools::Postgres { pool, pooler: true } => {
                    let mut tx = pool.begin().await?;
                    let found = rows::postgres(sql, args)?.fetch_all(&mut *tx).await?;
                    tx.commit().await.map(|()| Rows::Postgres(found))?
                }
            })
        }))
    }
}
