//! The error messages that both database drivers give, so that the two word them alike.
//!
//! An *obstacle* is a reason why rows cannot be moved or deleted safely. Obstacles are plain text,
//! because the plan of a tier change lists all of them before anything fails.

use foundation::outbox::Failure;

/// The obstacle for rows that would move into a pool with another tenant's id, or with none.
pub fn foreign_rows(table: &str, count: i64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "the table {table} has {count} rows whose tenant_id is not this tenant's; give them \
             its id or, if a migration has put the same rows into the pool, delete them here"
        )
    })
}

/// The obstacle for rows that a tenant has added to its own copy of one of the `shared_tables`.
pub fn additions_to_shared_table(table: &str, count: i64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "the shared table {table} has {count} rows here that the pool's lacks, and shared \
             tables do not move; add those rows to the pool, or change or delete them here"
        )
    })
}

/// The obstacle for rows of a pool that belong to no tenant, but refer to this tenant's rows.
pub fn ownerless_children(table: &str, parent: &str, count: i64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "the table {table} has {count} rows without a tenant's id that refer to this tenant's \
             rows in {parent}, and would be left behind; fill in their tenant_id"
        )
    })
}

/// The obstacle for rows whose unique key would collide with another tenant's in the pool.
pub fn taken_keys(table: &str, columns: &str, count: i64) -> Option<String> {
    (count > 0).then(|| {
        format!(
            "the table {table} has {count} rows whose unique ({columns}) another tenant has in the \
             pool; add tenant_id to that key"
        )
    })
}

/// Fails with all of the obstacles, if there are any.
pub fn require_no_obstacles(obstacles: Vec<String>) -> Result<(), Failure> {
    if obstacles.is_empty() { Ok(()) } else { Err(Failure::permanent(obstacles.join("; "))) }
}

/// Fails if deleting a tenant's rows from `parent` would cascade to `count` rows of other tenants.
pub fn require_no_cascade(table: &str, parent: &str, count: i64) -> Result<(), Failure> {
    if count == 0 {
        return Ok(());
    }
    Err(Failure::permanent(format!(
        "the table {table} has {count} rows of other tenants that refer to this tenant's rows in \
         {parent}, and would be deleted or changed with them; remove those references first"
    )))
}

pub fn undeleted_rows(table: &str, count: i64) -> Failure {
    Failure::permanent(format!(
        "the table {table} still has {count} of this tenant's rows after a DELETE, so one of its \
         triggers or rules keeps them; change that in a migration"
    ))
}

pub fn different_schemas() -> Failure {
    Failure::permanent("the old and the new place have different tables or migrations")
}

pub fn instance_missing() -> Failure {
    Failure::permanent("it is gone; restore it, or run `tenantry reconcile --recreate-missing`")
}

/// Combines a failure with the failure of the cleanup after it, so that neither hides the other.
/// The cleanup's failure decides whether the job is retried.
pub fn cleanup_failed(original: &Failure, cleanup: Failure) -> Failure {
    Failure::new(format!("{original}; and then: {cleanup}"), cleanup.retry)
}
