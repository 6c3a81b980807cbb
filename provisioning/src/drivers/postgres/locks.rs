//! Locks on an instance's schema and on its tables.

use std::time::Duration;

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::names::DatabaseNames;
use super::run;

const TABLE_LOCK_ATTEMPTS: u32 = 30;
const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(300);

pub enum LockMode {
    /// For work on one tenant's rows, during which the tables must not change.
    Shared,
    /// For a migration.
    Exclusive,
}

/// Takes the advisory lock that keeps a migration from overlapping with a move or a deletion. The
/// lock is held until the connection ends.
pub async fn lock_schema(
    db: &mut PgConnection,
    names: &DatabaseNames,
    mode: LockMode,
) -> Result<(), Failure> {
    let function = match mode {
        LockMode::Shared => "pg_advisory_lock_shared",
        LockMode::Exclusive => "pg_advisory_lock",
    };
    let sql = format!("SELECT {function}(hashtextextended('tenantry schema {}', 0))", names.schema);
    run(db, sql, "cannot lock the schema").await
}

/// Locks all of `tables` in the caller's transaction, or none of them.
///
/// Each attempt gives up after 400 ms, which is before PostgreSQL's deadlock check at one second.
/// In a deadlock, that check could otherwise abort another tenant's transaction instead of ours.
///
/// `reason` completes the error message "these tables must be locked because they ...".
pub async fn lock_tables(
    db: &mut PgConnection,
    tables: &[&str],
    mode: &str,
    reason: &str,
) -> Result<(), Failure> {
    if tables.is_empty() {
        return Ok(());
    }
    let tables = tables.join(", ");
    let lock = format!(
        "SAVEPOINT locking; SET LOCAL statement_timeout = '400ms';
         LOCK {tables} IN {mode} MODE; SET LOCAL statement_timeout = 0"
    );

    for _ in 0..TABLE_LOCK_ATTEMPTS {
        if run(db, &lock, "").await.is_ok() {
            return Ok(());
        }
        run(db, "ROLLBACK TO locking", "cannot lock the tables").await?;
        tokio::time::sleep(PAUSE_BETWEEN_ATTEMPTS).await;
    }
    Err(Failure::transient(format!(
        "these tables must be locked because they {reason}, but are too busy: {tables}"
    )))
}
