//! Checks that a backup will contain all of our tables and columns in the real database.
//!
//! A backup must be restorable on both databases. So it cannot contain a table or column that only
//! PostgreSQL has, or a virtual table of SQLite. If a migration adds such a thing, this check makes
//! the backup fail instead of silently leaving it out.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use foundation::db::schema::Migration;
use foundation::db::{Read, Tx};

use crate::tables::{self, Table};

const POSTGRES_COLUMNS: &str = "
    SELECT relname::text, attname::text FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
      AND relkind IN ('r', 'p') AND NOT relispartition
      AND attnum > 0 AND NOT attisdropped AND attgenerated = ''";

const SQLITE_COLUMNS: &str = "
    SELECT tables.name, columns.name
    FROM pragma_table_list AS tables, pragma_table_info(tables.name) AS columns
    WHERE tables.type IN ('table', 'virtual') AND tables.name NOT GLOB 'sqlite_*'";

/// Fails if a backup of `included` would miss any of our data.
///
/// A table that someone else has added to the database causes only a warning, because it must not
/// stop an operator from making backups.
pub async fn check(snapshot: &Tx, included: &[Table]) -> Result<()> {
    let migrations = snapshot.db().migrations();
    let mut missing = Vec::new();
    for (name, columns) in columns_by_table(snapshot).await? {
        if tables::is_recomputed(&name) {
            continue;
        }
        if let Some(table) = included.iter().find(|table| table.name == name) {
            let included_columns = table.column_names();
            for column in columns {
                if !included_columns.contains(&column) {
                    missing.push(format!("the column {name}.{column}"));
                }
            }
        } else if migrations.iter().any(|migration| creates_table(migration, &name)) {
            missing.push(format!("the table {name}"));
        } else {
            tracing::warn!("the backup leaves out the table {name}, which is not Tenantry's");
        }
    }
    if !missing.is_empty() {
        bail!(
            "no backup was made, because it would lack {}; use the database's own backup tool",
            missing.join(", ")
        );
    }
    Ok(())
}

async fn columns_by_table(snapshot: &Tx) -> Result<BTreeMap<String, Vec<String>>> {
    let sql = if snapshot.db().is_postgres() { POSTGRES_COLUMNS } else { SQLITE_COLUMNS };
    let mut tables = BTreeMap::<String, Vec<String>>::new();
    for (table, column) in snapshot.all(sql, &[]).await? {
        tables.entry(table).or_default().push(column);
    }
    Ok(tables)
}

/// Whether the migration's SQL contains `TABLE name`, `IF NOT EXISTS name` or `RENAME TO name`.
/// This relies on migrations writing keywords in upper case.
fn creates_table(migration: &Migration, table: &str) -> bool {
    let scripts = [migration.sql, migration.postgres, migration.sqlite].join("\n");
    let words: Vec<_> = scripts
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
        .collect();
    words.windows(2).any(|pair| matches!(pair[0], "TABLE" | "EXISTS" | "TO") && pair[1] == table)
}
