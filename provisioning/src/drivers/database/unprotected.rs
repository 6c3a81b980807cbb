//! Unprotected tables: pool tables that have no `tenant_id`, and so do not keep tenants apart.

use foundation::outbox::Failure;

use super::errors;

/// A table that has no `tenant_id` column, and does not qualify as one of the `shared_tables`.
pub struct UnprotectedTable {
    pub name: String,
    /// Whether it has a foreign key to a table with a `tenant_id`. If so, its rows are tenants'
    /// data, and listing it in `shared_tables` does not help.
    pub refers_to_tenants: bool,
}

impl UnprotectedTable {
    /// Explains the problem, and how to fix it.
    pub fn describe(&self) -> String {
        let table = &self.name;
        if self.refers_to_tenants {
            return format!(
                "the table {table} has no tenant_id column, but refers to tenants' rows; add that \
                 column, since shared_tables is only for tables that hold no tenant's data and \
                 refer to none"
            );
        }
        format!(
            "the table {table} has no tenant_id column, so tenants' rows in it cannot be told \
             apart; add that column, or list the table in shared_tables if it holds no \
             tenant's data"
        )
    }

    /// Fails if any of `tables` is not in `tolerated`, the list of those that the pool already had.
    pub fn require_no_new(tables: &[Self], tolerated: &[String]) -> Result<(), Failure> {
        let new_tables = tables.iter().filter(|table| !tolerated.contains(&table.name));
        errors::require_no_obstacles(new_tables.map(Self::describe).collect())
    }
}
