//! SQLite's foreign keys, which are off during a migration or a restore.
//!
//! SQLite changes a constraint by rebuilding the table. With foreign keys on, dropping the old
//! table would delete the rows that refer to it, or fail because of them. They can be switched only
//! outside a transaction, so they go off before it begins, are checked before it commits, and come
//! back on when the connection returns to its pool. That happens however the transaction ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{Executor, Sqlite, SqliteConnection, SqlitePool, Transaction};

use super::{Read, Tx};
use crate::{Error, Result};

/// Belongs to one pool.
#[derive(Clone, Default)]
pub(super) struct ForeignKeys {
    /// Spares the pool of a node, which never migrates, a statement after each write. It is never
    /// cleared, because the next migration may be waiting for the connection already.
    were_switched_off: Arc<AtomicBool>,
}

impl ForeignKeys {
    pub(super) fn restore_on_release(&self, pool: SqlitePoolOptions) -> SqlitePoolOptions {
        let were_switched_off = self.were_switched_off.clone();
        pool.after_release(move |connection, _| {
            let may_be_off = were_switched_off.load(Ordering::SeqCst);
            Box::pin(async move { if may_be_off { switch_on(connection).await } else { Ok(true) } })
        })
    }

    pub(super) async fn begin_without(
        &self,
        pool: &SqlitePool,
    ) -> Result<Transaction<'static, Sqlite>> {
        self.were_switched_off.store(true, Ordering::SeqCst);
        Ok(pool.begin_with("PRAGMA foreign_keys = OFF; BEGIN IMMEDIATE").await?)
    }
}

/// Gives whether they are on now. If not, the pool closes the connection and opens another.
async fn switch_on(connection: &mut SqliteConnection) -> sqlx::Result<bool> {
    connection.execute("PRAGMA foreign_keys = ON").await?;
    sqlx::query_scalar("PRAGMA foreign_keys").fetch_one(connection).await
}

/// Refuses if any row refers to a row that does not exist.
pub(super) async fn check(tx: &Tx) -> Result<()> {
    let sql = r#"SELECT "table", parent, count(*) FROM pragma_foreign_key_check
                 GROUP BY 1, 2 ORDER BY 1, 2"#;
    let violations: Vec<(String, String, i64)> = tx.all(sql, &[]).await?;
    if violations.is_empty() {
        return Ok(());
    }
    let lines: Vec<_> = violations
        .iter()
        .map(|(table, parent, rows)| format!("{table} has {rows} that refer to {parent}"))
        .collect();
    let detail = format!(
        "nothing was changed, because some rows would refer to rows that do not exist: {}",
        lines.join("; ")
    );
    Err(Error::conflict("foreign_key_violation", detail))
}
