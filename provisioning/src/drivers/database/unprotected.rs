//! Pool tables that do not keep tenants apart.

use foundation::outbox::Failure;

use crate::drivers::sql;

/// A table that has no `tenant_id`, and is not a shared one.
pub struct Unprotected {
    pub table: String,
    /// It has a foreign key to a table with a `tenant_id`, so its rows are tenants' data.
    pub refers_to_tenants: bool,
}

impl Unprotected {
    /// The problem, with its remedies.
    pub fn describe(&self) -> String {
        let table = &self.table;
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

    /// Fails with those of `found` that are not `tolerated`.
    pub fn refuse_new(found: &[Self], tolerated: &[String]) -> Result<(), Failure> {
        let new = found.iter().filter(|found| !tolerated.contains(&found.table));
        sql::refuse(new.map(Self::describe).collect())
    }
}
