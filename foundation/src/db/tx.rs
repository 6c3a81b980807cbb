//! A transaction, in which a change, its audit events and its jobs commit together or not at all.
//!
//! # Invariants
//!
//! **Nothing outside the database learns of a change before it is committed.** A [`Tx`] only
//! collects its effects on this process: the lanes to wake, the commit hooks, and the note that
//! cached token checks are stale. [`Tx::commit`] applies them after the database has confirmed the
//! commit. Dropping the `Tx` rolls back and discards them.
//!
//! **Every recorded event is committed with its change.** Events are buffered to save round trips,
//! and the buffer is written before the commit and before each savepoint. So whatever is buffered
//! when a savepoint is rolled back was recorded after that savepoint, and can be discarded.
//!
//! Do not hold a `Tx` across password hashing or a network call. On SQLite, it blocks every other
//! writer.

use std::sync::atomic::Ordering;

use futures_util::future::BoxFuture;
use sqlx::{AssertSqlSafe, Executor, Postgres, Sqlite, Transaction};
use tokio::sync::Mutex;

use super::{Args, Db, Read, Record, Rows, foreign_keys, rows};
use crate::events::PendingEvents;
use crate::opaque::Opaque;
use crate::outbox::Lane;
use crate::{DateTime, Result};

/// An open transaction. It rolls back when it is dropped.
pub struct Tx {
    db: Db,
    /// The mutex is there only so that [`Read`] can take `&self`. It is never contended.
    raw: Opaque<Mutex<RawTransaction>>,
    lanes_to_wake: Vec<Lane>,
    affects_tokens: bool,
    checks_foreign_keys: bool,
    pub(crate) events: PendingEvents,
    commit_hooks: Vec<Box<dyn FnOnce() + Send + Sync>>,
    savepoint: Savepoint,
}

/// The sqlx transaction inside a [`Tx`].
pub enum RawTransaction {
    Sqlite(Transaction<'static, Sqlite>),
    Postgres(Transaction<'static, Postgres>),
}

/// How much the transaction had collected when its latest savepoint was set.
#[derive(Default)]
struct Savepoint {
    commit_hook_count: usize,
    event_count: usize,
}

impl Tx {
    pub(super) fn new(db: Db, raw: RawTransaction) -> Self {
        Self {
            db,
            raw: Opaque::new(Mutex::new(raw)),
            lanes_to_wake: Vec::new(),
            affects_tokens: false,
            checks_foreign_keys: false,
            events: PendingEvents::default(),
            commit_hooks: Vec::new(),
            savepoint: Savepoint::default(),
        }
    }

    /// The current time. It is not the time at which the transaction began.
    pub fn now(&self) -> DateTime {
        self.db.clock().now()
    }

    /// The database that this transaction runs on. Queries on it run outside the transaction.
    pub fn db(&self) -> &Db {
        &self.db
    }

    /// Runs a statement that writes, and returns the number of rows that it changed.
    pub fn execute<'a>(&'a mut self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<u64>> {
        let Self { db, raw, .. } = self;
        Box::pin(db.unless_down(async move {
            match raw.get_mut() {
                RawTransaction::Sqlite(tx) => {
                    let result = rows::sqlite_query(sql, args)?.execute(&mut **tx).await?;
                    Ok(result.rows_affected())
                }
                RawTransaction::Postgres(tx) => {
                    let result = rows::postgres_query(sql, args)?.execute(&mut **tx).await?;
                    Ok(result.rows_affected())
                }
            }
        }))
    }

    /// Runs any number of statements that have no arguments, such as a migration.
    pub fn script<'a>(&'a mut self, sql: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let sql = AssertSqlSafe(sql);
            match self.raw.get_mut() {
                RawTransaction::Sqlite(tx) => {
                    tx.execute(sql).await?;
                }
                RawTransaction::Postgres(tx) => {
                    self.db.unless_down(async { Ok(tx.execute(sql).await?) }).await?;
                }
            }
            Ok(())
        })
    }

    /// Selects a row, and keeps other transactions from changing it until this one ends.
    ///
    /// SQLite needs no row lock, because this transaction is its only writer.
    pub async fn lock<T: Record>(&mut self, select: &str, args: Args<'_>) -> Result<Option<T>> {
        if self.db.is_postgres() {
            self.optional(&format!("{select} FOR NO KEY UPDATE"), args).await
        } else {
            self.optional(select, args).await
        }
    }

    /// Takes the lock called `name` until this transaction ends. Use it when there is no row to
    /// lock. On SQLite it does nothing, because this transaction is the only writer.
    pub async fn advisory_lock(&mut self, name: &str) -> Result<()> {
        if self.db.is_postgres() {
            self.execute("SELECT pg_advisory_xact_lock(hashtextextended($1, 0))", &[&name]).await?;
        }
        Ok(())
    }

    /// Declares that this transaction changes which tokens are valid, as a revocation does. After
    /// the commit, this node's next token check reads the database again before it answers.
    pub fn affects_tokens(&mut self) {
        self.affects_tokens = true;
    }

    /// Runs `hook` if the transaction commits. Metrics use this to count only committed changes.
    pub fn after_commit(&mut self, hook: impl FnOnce() + Send + Sync + 'static) {
        self.commit_hooks.push(Box::new(hook));
    }

    /// Sets the point that [`Self::rollback_to_savepoint`] returns to, replacing any earlier one.
    pub async fn savepoint(&mut self) -> Result<()> {
        self.flush_events().await?;
        self.savepoint = Savepoint {
            commit_hook_count: self.commit_hooks.len(),
            event_count: self.events.ids.len(),
        };
        self.script("SAVEPOINT mark").await
    }

    /// Undoes the writes, events and commit hooks since the latest savepoint.
    pub async fn rollback_to_savepoint(&mut self) -> Result<()> {
        self.commit_hooks.truncate(self.savepoint.commit_hook_count);
        self.events.ids.truncate(self.savepoint.event_count);
        self.events.buffer.clear();
        self.script("ROLLBACK TO SAVEPOINT mark").await
    }

    pub fn commit(self) -> BoxFuture<'static, Result<()>> {
        // The box shortens the build; see `crate::opaque`.
        Box::pin(self.commit_and_apply_effects())
    }

    async fn commit_and_apply_effects(mut self) -> Result<()> {
        self.flush_events().await?;
        self.enqueue_webhook_fan_out().await?;
        if self.checks_foreign_keys {
            foreign_keys::check(&self).await?;
        }

        let mutex = self.raw.into_inner();
        match mutex.into_inner() {
            RawTransaction::Sqlite(tx) => tx.commit().await?,
            RawTransaction::Postgres(tx) => {
                self.db.unless_down(async { Ok(tx.commit().await?) }).await?;
            }
        }

        if self.affects_tokens {
            self.db.0.token_changes.fetch_add(1, Ordering::SeqCst);
        }
        for lane in self.lanes_to_wake {
            self.db.lane_wakers().wake(lane);
        }
        for hook in self.commit_hooks {
            hook();
        }
        Ok(())
    }

    /// The sqlx transaction, for streaming more rows than fit in memory.
    pub fn raw(&mut self) -> &mut RawTransaction {
        self.raw.get_mut()
    }

    /// Needed by a SQLite transaction that began with foreign keys switched off.
    pub(super) fn check_foreign_keys_at_commit(&mut self) {
        self.checks_foreign_keys = true;
    }

    /// Makes this node look for due jobs in the lane as soon as the transaction has committed.
    pub(crate) fn wake_on_commit(&mut self, lane: Lane) {
        if !self.lanes_to_wake.contains(&lane) {
            self.lanes_to_wake.push(lane);
        }
    }
}

impl Read for Tx {
    fn rows<'a>(&'a self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<Rows>> {
        Box::pin(self.db.unless_down(async move {
            match &mut *self.raw.lock().await {
                RawTransaction::Sqlite(tx) => {
                    let rows = rows::sqlite_query(sql, args)?.fetch_all(&mut **tx).await?;
                    Ok(Rows::Sqlite(rows))
                }
                RawTransaction::Postgres(tx) => {
                    let rows = rows::postgres_query(sql, args)?.fetch_all(&mut **tx).await?;
                    Ok(Rows::Postgres(rows))
                }
            }
        }))
    }
}
