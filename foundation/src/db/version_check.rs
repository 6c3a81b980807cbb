//! Stops this binary from writing to a database that a newer release has migrated.
//!
//! Every transaction that writes first reads `schema_migrations`, and fails if that table has a
//! version which this binary does not know. No migration can commit between that check and the
//! write. On SQLite, the transaction holds the only write lock. On PostgreSQL, the check takes a
//! shared lock on the table, and a migration begins by taking an exclusive one.
//!
//! On PostgreSQL the check costs no round trip, because it is sent together with `BEGIN` or with
//! the single statement.

use super::{Tx, schema};
use crate::{Error, ErrorCode, Result};

const TOO_NEW_MESSAGE: &str = "a newer release has migrated the database; run a newer Tenantry";

/// A PostgreSQL query that returns no rows, or fails if the schema is newer than `known_version`.
///
/// Plain SQL cannot raise an error. So the query casts our message to a number, which fails with
/// an error that quotes the message.
pub(super) fn query(known_version: i64) -> String {
    format!(
        "SELECT CAST('{TOO_NEW_MESSAGE}: ' || version AS INTEGER)
         FROM schema_migrations WHERE version > {known_version}"
    )
}

/// Combines the check and an `INSERT`, `UPDATE` or `DELETE` into one PostgreSQL statement.
///
/// The check comes first, so that the statement locks tables in the same order as a migration does.
pub(super) fn with_statement(known_version: i64, sql: &str) -> String {
    let check = query(known_version);
    // PostgreSQL runs the check only if the final SELECT refers to it.
    let select = if sql.contains("RETURNING") {
        "SELECT * FROM written WHERE NOT EXISTS (SELECT 1 FROM version_check)"
    } else {
        "SELECT * FROM version_check"
    };
    format!("WITH version_check AS MATERIALIZED ({check}), written AS ({sql}) {select}")
}

/// Replaces the cast error of [`query`] with an error for the caller. Other errors pass unchanged.
pub(super) fn translate_error(error: Error) -> Error {
    if error.to_string().contains(TOO_NEW_MESSAGE) { schema_too_new() } else { error }
}

pub(super) async fn on_sqlite(tx: &Tx, known_version: i64) -> Result<()> {
    if schema::applied_version(tx).await? > known_version {
        return Err(schema_too_new());
    }
    Ok(())
}

/// The status is 503, because a retry will reach a node of the newer release.
fn schema_too_new() -> Error {
    let detail = "This node is being replaced. Try again shortly.";
    Error::with_code(ErrorCode::Unavailable, detail).because(anyhow::anyhow!(TOO_NEW_MESSAGE))
}
