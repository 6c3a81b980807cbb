//! Compares the real database with the tables that a backup holds, so that nothing is left out
//! unnoticed.
//!
//! A backup must fit both databases, so it cannot hold a table or column that only PostgreSQL has,
//! nor a virtual table of SQLite.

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

/// Refuses if the backup would lack data of ours. A table that someone else has put in the database
/// only causes a warning, since it must not keep an operator from backing up.
pub async fn check(snapshot: &Tx, held: &[Table]) -> Result<()> {
    let mut lacking = Vec::new();
    for (name, columns) in columns_by_table(snapshot).await? {
        if tables::is_recomputed(&name) {
            continue;
        }
        if let Some(table) = held.iter().find(|table| table.name == name) {
            let held_columns = table.heading().columns;
            let others = columns.iter().filter(|column| !held_columns.contains(column));
            lacking.extend(others.map(|column| format!("the column {name}.{column}")));
        } else if snapshot.db().migrations().iter().any(|migration| creates(migration, &name)) {
            lacking.push(format!("the table {name}"));
        } else {
            tracing::warn!("the backup leaves out the table {name}, which is not Tenantry's");
        }
    }
    if !lacking.is_empty() {
        bail!(
            "no backup was made, because it would lack {}; use the database's own backup tool",
            lacking.join(", ")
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

/// Looks for `TABLE name`, `IF NOT EXISTS name` and `RENAME TO name`, in the upper case that
/// migrations write keywords in.
fn creates(migration: &Migration, table: &str) -> bool {
    let scripts = [migration.sql, migration.postgres, migration.sqlite].join("\n");
    let words: Vec<_> = scripts
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
        .collect();
    words.windows(2).any(|pair| matches!(pair[0], "TABLE" | "EXISTS" | "TO") && pair[1] == table)
}
