//! Switches SQLite's foreign keys off for a migration or a restore, and on again afterwards.
//!
//! To change a constraint on SQLite, a migration has to rebuild the table. With foreign keys on,
//! dropping the old table would delete the rows that refer to it, or fail because of them.
//!
//! SQLite can switch foreign keys only outside a transaction. So they are switched off before the
//! transaction begins, and checked by a query before it commits. They are switched on again when
//! the connection returns to its pool, which happens whether the transaction commits or not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{Executor, Sqlite, SqliteConnection, SqlitePool, Transaction};

use super::{Read, Tx};
use crate::{Error, ErrorCode, Result};

/// The state of foreign keys in one connection pool.
#[derive(Clone, Default)]
pub(super) struct ForeignKeys {
    /// While this is false, connections return to the pool without the extra statements. That is
    /// always so on a serving node, which never migrates. The flag is never reset, because another
    /// migration may already be waiting for the connection.
    were_ever_disabled: Arc<AtomicBool>,
}

impl ForeignKeys {
    /// Makes the pool switch foreign keys on whenever a connection returns to it.
    pub(super) fn enable_on_release(&self, pool: SqlitePoolOptions) -> SqlitePoolOptions {
        let were_ever_disabled = self.were_ever_disabled.clone();
        pool.after_release(move |connection, _| {
            let may_be_off = were_ever_disabled.load(Ordering::SeqCst);
            Box::pin(async move { if may_be_off { enable(connection).await } else { Ok(true) } })
        })
    }

    pub(super) async fn disable_and_begin(
        &self,
        pool: &SqlitePool,
    ) -> Result<Transaction<'static, Sqlite>> {
        self.were_ever_disabled.store(true, Ordering::SeqCst);
        Ok(pool.begin_with("PRAGMA foreign_keys = OFF; BEGIN IMMEDIATE").await?)
    }
}

/// Returns whether foreign keys are now on. If they are not, the pool replaces the connection.
async fn enable(connection: &mut SqliteConnection) -> sqlx::Result<bool> {
    connection.execute("PRAGMA foreign_keys = ON").await?;
    sqlx::query_scalar("PRAGMA foreign_keys").fetch_one(connection).await
}

/// Fails if any row refers to a row that does not exist.
pub(super) async fn check(tx: &Tx) -> Result<()> {
    let sql = r#"SELECT "table", parent, count(*) FROM pragma_foreign_key_check
                 GROUP BY 1, 2 ORDER BY 1, 2"#;
    let violations: Vec<(String, String, i64)> = tx.all(sql, &[]).await?;
    if violations.is_empty() {
        return Ok(());
    }
    let lines: Vec<_> = violations
        .iter()
        .map(|(table, parent, count)| format!("{table} has {count} that refer to {parent}"))
        .collect();
    let detail = format!(
        "nothing was changed, because some rows would refer to rows that do not exist: {}",
        lines.join("; ")
    );
    Err(Error::with_code(ErrorCode::ForeignKeyViolation, detail))
}
