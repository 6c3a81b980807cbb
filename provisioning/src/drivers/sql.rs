//! Quoting and error messages, which the two database drivers have in common.

use foundation::outbox::Failure;

/// What a write to a place that the tenant has left is refused with.
pub const MOVED: &str = "tenantry: the tenant is not in this place; look its resource up again";

/// An SQL identifier, whatever its characters.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub trait Doing<T> {
    /// Turns a database's error into a failure that says what was being done.
    fn doing(self, what: &str) -> Result<T, Failure>;
}

impl<T> Doing<T> for sqlx::Result<T> {
    fn doing(self, what: &str) -> Result<T, Failure> {
        self.map_err(|error| {
            let refusal = error.as_database_error();
            let message =
                refusal.map_or_else(|| error.to_string(), |refusal| refusal.message().to_owned());
            // PostgreSQL: a catalog row was changed at the same time, or a database is in use.
            let is_race = message.starts_with("tuple concurrently")
                || refusal.and_then(|refusal| refusal.code()).is_some_and(|code| code == "55006");
            match is_race || foundation::db::is_outage(&error) {
                true => Failure::transient(format!("{what}: {message}")),
                false => Failure::permanent(format!("{what}: {message}")),
            }
        })
    }
}

pub fn foreign_rows(table: &str, count: i64) -> String {
    format!(
        "the table {table} has {count} rows whose tenant_id is not this tenant's; give them its \
         id or, if a migration has put the same rows into the pool, delete them here"
    )
}

pub fn additions_to_shared_table(table: &str, count: i64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "the shared table {table} has {count} rows here that the pool's lacks, and shared \
             tables do not move; add those rows to the pool, or change or delete them here"
        )
    })
}

pub fn ownerless_children(table: &str, parent: &str, count: i64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "the table {table} has {count} rows without a tenant's id that refer to this tenant's \
             rows in {parent}, and would be left behind; fill in their tenant_id"
        )
    })
}

pub fn undeleted_rows(table: &str, count: i64) -> Failure {
    Failure::permanent(format!(
        "the table {table} still has {count} of this tenant's rows after a DELETE, so one of its \
         triggers or rules keeps them; change that in a migration"
    ))
}

/// Fails if deleting a tenant's rows from `parent` would reach `count` rows of other tenants.
pub fn refuse_cascade(table: &str, parent: &str, count: i64) -> Result<(), Failure> {
    if count == 0 {
        return Ok(());
    }
    Err(Failure::permanent(format!(
        "the table {table} has {count} rows of other tenants that refer to this tenant's rows in \
         {parent}, and would be deleted or changed with them; remove those references first"
    )))
}

pub fn taken_keys(table: &str, columns: &str, count: i64) -> String {
    format!(
        "the table {table} has {count} rows whose unique ({columns}) another tenant has in the \
         pool; add tenant_id to that key"
    )
}

/// Fails with the obstacles, if there are any.
pub fn refuse(obstacles: Vec<String>) -> Result<(), Failure> {
    if obstacles.is_empty() { Ok(()) } else { Err(Failure::permanent(obstacles.join("; "))) }
}

pub fn different_schemas() -> Failure {
    Failure::permanent("the old and the new place have different tables or migrations")
}

pub fn gone() -> Failure {
    Failure::permanent("it is gone; restore it, or run `tenantry reconcile --recreate-missing`")
}

/// A failure to clean up after `first`, which must not hide it.
pub fn after(first: &Failure, then: Failure) -> Failure {
    Failure::new(format!("{first}; and then: {then}"), then.retry)
}
