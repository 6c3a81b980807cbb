//! A transaction: a change, its audit event and its jobs commit together or not at all.

use std::sync::atomic::Ordering;

use futures_util::future::BoxFuture;
use sqlx::{AssertSqlSafe, Executor, Postgres, Sqlite, Transaction};
use tokio::sync::Mutex;

use super::{Args, Db, Read, Record, Rows, foreign_keys, rows};
use crate::outbox::Lane;
use crate::{DateTime, Result};

/// Rolls back when dropped.
pub struct Tx {
    db: Db,
    /// The mutex lets [`Read`] take `&self`; nothing contends for it.
    open: Mutex<RawTransaction>,
    lanes_to_wake: Vec<Lane>,
    affects_tokens: bool,
    checks_foreign_keys: bool,
    pub(crate) recorded: crate::events::Recorded,
    sequels: Vec<Box<dyn FnOnce() + Send + Sync>>,
    /// How many sequels and events there were.
    at_savepoint: (usize, usize),
}

pub enum RawTransaction {
    Sqlite(Transaction<'static, Sqlite>),
    Postgres(Transaction<'static, Postgres>),
}

impl Tx {
    pub(super) fn new(db: Db, open: RawTransaction) -> Self {
        Self {
            db,
            open: Mutex::new(open),
            lanes_to_wake: Vec::new(),
            affects_tokens: false,
            checks_foreign_keys: false,
            recorded: Default::default(),
            sequels: Vec::new(),
            at_savepoint: (0, 0),
        }
    }

    pub fn now(&self) -> DateTime {
        self.db.clock().now()
    }

    /// Runs a writing statement and gives the number of rows it changed.
    pub fn execute<'a>(&'a mut self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<u64>> {
        let Self { db, open, .. } = self;
        Box::pin(db.unless_down(async move {
            Ok(match open.get_mut() {
                RawTransaction::Sqlite(tx) => {
                    rows::sqlite(sql, args)?.execute(&mut **tx).await?.rows_affected()
                }
                RawTransaction::Postgres(tx) => {
                    rows::postgres(sql, args)?.execute(&mut **tx).await?.rows_affected()
                }
            })
        }))
    }

    /// Selects a row that no one else can change until this transaction ends.
    pub async fn lock<T: Record>(&mut self, select: &str, args: Args<'_>) -> Result<Option<T>> {
        if self.db.is_postgres() {
            self.optional(&format!("{select} FOR NO KEY UPDATE"), args).await
        } else {
            self.optional(select, args).await
        }
    }

    /// Waits until no other transaction holds `name`, for work that has no row to lock.
    pub async fn serialize(&mut self, name: &str) -> Result<()> {
        if self.db.is_postgres() {
            self.execute("SELECT pg_advisory_xact_lock(hashtextextended($1, 0))", &[&name]).await?;
        }
        Ok(())
    }

    /// Makes this node's next check of a token wait until it has read what this commits.
    pub fn affects_tokens(&mut self) {
        self.affects_tokens = true;
    }

    /// For counting what has really happened.
    pub fn after_commit(&mut self, sequel: impl FnOnce() + Send + Sync + 'static) {
        self.sequels.push(Box::new(sequel));
    }

    /// Marks the point that [`Self::back_to_savepoint`] returns to.
    pub async fn savepoint(&mut self) -> Result<()> {
        self.write_events().await?;
        self.at_savepoint = (self.sequels.len(), self.recorded.ids.len());
        self.script("SAVEPOINT mark").await
    }

    pub async fn back_to_savepoint(&mut self) -> Result<()> {
        self.sequels.truncate(self.at_savepoint.0);
        self.recorded.ids.truncate(self.at_savepoint.1);
        self.recorded.unwritten.clear();
        self.script("ROLLBACK TO SAVEPOINT mark").await
    }

    pub async fn commit(mut self) -> Result<()> {
        self.announce_events().await?;
        if self.checks_foreign_keys {
            foreign_keys::check(&self).await?;
        }
        match self.open.into_inner() {
            RawTransaction::Sqlite(tx) => tx.commit().await?,
            RawTransaction::Postgres(tx) => {
                self.db.unless_down(async { Ok(tx.commit().await?) }).await?
            }
        }
        self.db.0.token_changes.fetch_add(self.affects_tokens.into(), Ordering::SeqCst);
        self.lanes_to_wake.into_iter().for_each(|lane| self.db.bells().ring(lane));
        self.sequels.into_iter().for_each(|sequel| sequel());
        Ok(())
    }

    /// For a transaction on SQLite that has begun with them off.
    pub(super) fn check_foreign_keys_at_commit(&mut self) {
        self.checks_foreign_keys = true;
    }

    /// For reading more rows than fit in memory.
    pub fn raw(&mut self) -> &mut RawTransaction {
        self.open.get_mut()
    }

    pub async fn script(&mut self, sql: &str) -> Result<()> {
        let sql = AssertSqlSafe(sql);
        match self.open.get_mut() {
            RawTransaction::Sqlite(tx) => Ok(tx.execute(sql).await.map(drop)?),
            RawTransaction::Postgres(tx) => {
                self.db.unless_down(async { Ok(tx.execute(sql).await.map(drop)?) }).await
            }
        }
    }

    pub fn db(&self) -> &Db {
        &self.db
    }

    pub(crate) fn wake_on_commit(&mut self, lane: Lane) {
        if !self.lanes_to_wake.contains(&lane) {
            self.lanes_to_wake.push(lane);
        }
    }
}

impl Read for Tx {
    fn rows<'a>(&'a self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<Rows>> {
        Box::pin(self.db.unless_down(async move {
            Ok(match &mut *self.open.lock().await {
                RawTransaction::Sqlite(tx) => {
                    Rows::Sqlite(rows::sqlite(sql, args)?.fetch_all(&mut **tx).await?)
                }
                RawTransaction::Postgres(tx) => {
                    Rows::Postgres(rows::postgres(sql, args)?.fetch_all(&mut **tx).await?)
                }
            })
        }))
    }
}
