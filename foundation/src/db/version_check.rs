//! Keeps a binary from writing to a schema that a newer release has migrated.
//!
//! Every write first reads `schema_migrations`, in its own transaction, and is refused if that has
//! a version which the binary does not know. No migration can commit between the read and the
//! write. On SQLite the write holds the only write lock. On PostgreSQL the read takes a shared lock
//! on the table, and a migration begins by taking an exclusive one.
//!
//! On PostgreSQL the check costs no round trip, because it is sent along with `BEGIN` or with the
//! single statement.

use axum::http::StatusCode;

use super::{Tx, schema};
use crate::{Error, Result};

const REFUSAL: &str = "a newer release has migrated the database; run a newer Tenantry";

/// A query for PostgreSQL that gives no rows, or fails if the schema is newer than `known`.
///
/// Plain SQL cannot raise an error, so it casts our message to a number.
pub(super) fn query(known: i64) -> String {
    format!(
        "SELECT CAST('{REFUSAL}: ' || version AS INTEGER)
         FROM schema_migrations WHERE version > {known}"
    )
}

/// Makes one PostgreSQL statement of the check and an `INSERT`, `UPDATE` or `DELETE`.
///
/// The check comes first, so that this locks its tables in the same order as a migration.
pub(super) fn with_statement(known: i64, sql: &str) -> String {
    let returned = if sql.contains("RETURNING") {
        "SELECT * FROM written WHERE NOT EXISTS (SELECT 1 FROM version_check)"
    } else {
        "SELECT * FROM version_check"
    };
    format!("WITH version_check AS MATERIALIZED ({}), written AS ({sql}) {returned}", query(known))
}

/// Turns the failure of [`query`] into the refusal that it stands for.
pub(super) fn explain(error: Error) -> Error {
    if error.to_string().contains(REFUSAL) { refusal() } else { error }
}

pub(super) async fn on_sqlite(tx: &Tx, known: i64) -> Result<()> {
    if schema::applied(tx).await? > known { Err(refusal()) } else { Ok(()) }
}

/// The caller may try again, since a node of the newer release will take the request.
fn refusal() -> Error {
    let detail = "This node is being replaced. Try again shortly.";
    Error::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
        .because(anyhow::anyhow!(REFUSAL))
}
