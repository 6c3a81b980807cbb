//! Finds the tables and columns of a schema version, and builds the SQL that copies their rows.

use anyhow::Result;
use foundation::Clock;
use foundation::db::schema::{self, Migration};
use foundation::db::{Db, Location, Read};
use foundation::events::Subscriptions;

use crate::columns::{Column, ColumnType};
use crate::file::TableHeader;

pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
}

/// A table that is not in backups, because a trigger fills it from the restored rows of another.
pub struct DerivedTable {
    pub table: &'static str,
    /// The insert trigger that fills the table. All other triggers are off during a restore.
    pub trigger: &'static str,
}

pub const DERIVED: &[DerivedTable] = &[
    DerivedTable { table: "tenant_counts", trigger: "tenant_counts_add" },
    DerivedTable { table: "tenant_search", trigger: "tenant_search_add" },
];

/// Whether a restore fills this table without reading it from the backup.
pub fn is_recomputed(table: &str) -> bool {
    table == "schema_migrations" || DERIVED.iter().any(|derived| derived.table == table)
}

/// The tables that a backup of this schema version contains, without their generated columns.
///
/// They are read from a temporary SQLite database on which the migrations have run, so that a new
/// table cannot be forgotten.
///
/// The tables are in the order of their creation. This binary can restore them in any order. But
/// the first release needs this order, and must be able to restore a backup that this binary made
/// before an upgrade.
pub async fn at_version(migrations: &'static [Migration], version: i64) -> Result<Vec<Table>> {
    schema::require_known(migrations, version)?;
    let subscriptions = Subscriptions::default();
    let db =
        Db::open_with_migrations(&Location::Memory, Clock::default(), subscriptions, migrations)
            .await?;
    let mut tx = db.begin_migration().await?;
    schema::migrate_to(&mut tx, version).await?;

    // `pragma_table_list` tells ordinary tables from virtual ones, and from their shadow tables.
    let tables_sql =
        "SELECT s.name FROM sqlite_schema s JOIN pragma_table_list l ON l.name = s.name
                      WHERE s.type = 'table' AND l.type = 'table' AND s.name NOT GLOB 'sqlite_*'
                      ORDER BY s.rowid";
    let columns_sql = "SELECT name, type FROM pragma_table_info($1) ORDER BY cid";
    let mut tables = Vec::new();
    for (name,) in tx.all::<(String,)>(tables_sql, &[]).await? {
        if !is_recomputed(&name) {
            let columns = tx.all(columns_sql, &[&name]).await?;
            tables.push(Table { name, columns });
        }
    }
    Ok(tables)
}

impl Table {
    pub fn column_names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    pub fn header(&self) -> TableHeader {
        TableHeader { table: self.name.clone(), columns: self.column_names() }
    }

    /// Selects all rows, with casts that make both databases return the same Rust types.
    pub fn select_sql(&self) -> String {
        let mut expressions = Vec::new();
        for Column { name, column_type } in &self.columns {
            expressions.push(match column_type {
                ColumnType::Json => format!(r#"CAST("{name}" AS TEXT)"#),
                ColumnType::Integer => format!(r#"CAST("{name}" AS BIGINT)"#),
                _ => format!(r#""{name}""#),
            });
        }
        format!(r#"SELECT {} FROM "{}""#, expressions.join(", "), self.name)
    }

    /// Inserts `row_count` rows. Its arguments are the values of the first row, then those of the
    /// second, and so on.
    pub fn insert_sql(&self, row_count: usize, is_postgres: bool) -> String {
        let mut rows = Vec::new();
        let mut arg_number = 0;
        for _ in 0..row_count {
            let mut placeholders = Vec::new();
            for column in &self.columns {
                arg_number += 1;
                let needs_cast = is_postgres && column.column_type == ColumnType::Json;
                let cast = if needs_cast { "::jsonb" } else { "" };
                placeholders.push(format!("${arg_number}{cast}"));
            }
            rows.push(format!("({})", placeholders.join(", ")));
        }

        let table = &self.name;
        let columns = self.column_names().join(r#"", ""#);
        let keep_ids = if is_postgres { "OVERRIDING SYSTEM VALUE" } else { "" };
        format!(r#"INSERT INTO "{table}" ("{columns}") {keep_ids} VALUES {}"#, rows.join(", "))
    }
}
