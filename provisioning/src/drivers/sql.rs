//! SQL quoting and error conversion, which both database drivers use.

use foundation::outbox::Failure;

/// The error message that an application gets when a write block rejects its write.
pub const WRITE_BLOCKED_MESSAGE: &str =
    "tenantry: the tenant is not in this place; look its resource up again";

/// PostgreSQL's SQLSTATE `object_in_use`, such as for a database that still has connections.
const OBJECT_IN_USE: &str = "55006";

/// Quotes an SQL identifier, whichever characters it contains.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Quotes text as an SQL string literal.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub trait SqlContext<T> {
    /// Converts a database error into a [`Failure`] whose message starts with `context`.
    ///
    /// Outages and races are transient, so the job retries them. Other errors are permanent.
    fn sql_context(self, context: &str) -> Result<T, Failure>;
}

impl<T> SqlContext<T> for sqlx::Result<T> {
    fn sql_context(self, context: &str) -> Result<T, Failure> {
        self.map_err(|error| {
            let database_error = error.as_database_error();
            let message = match database_error {
                Some(database_error) => database_error.message().to_owned(),
                None => error.to_string(),
            };
            let code = database_error.and_then(|database_error| database_error.code());

            // PostgreSQL reports "tuple concurrently updated" or "deleted" when two sessions change
            // the same catalog row.
            let is_race =
                message.starts_with("tuple concurrently") || code.as_deref() == Some(OBJECT_IN_USE);
            let cause = format!("{context}: {message}");
            if is_race || foundation::db::is_outage(&error) {
                Failure::transient(cause)
            } else {
                Failure::permanent(cause)
            }
        })
    }
}
