//! The tables of a schema version, read from a throwaway database, so that none can be forgotten.

use anyhow::Result;
use foundation::Clock;
use foundation::db::{Db, Location, Read, schema};
use foundation::events::Subscriptions;

use crate::cells::Kind;
use crate::file::Heading;

pub struct Table {
    pub name: String,
    pub columns: Vec<(String, Kind)>,
}

/// A table that no backup holds, because a trigger computes it from the restored rows.
pub struct Derived {
    pub table: &'static str,
    /// The trigger that fills it on each insert. Every other trigger is off during a restore.
    pub trigger: &'static str,
}

pub const DERIVED: &[Derived] = &[
    Derived { table: "tenant_counts", trigger: "tenant_counts_add" },
    Derived { table: "tenant_search", trigger: "tenant_search_add" },
];

/// Whether a restore fills this table without reading it from the backup.
pub fn is_recomputed(table: &str) -> bool {
    table == "schema_migrations" || DERIVED.iter().any(|derived| derived.table == table)
}

/// The tables that a backup holds, without their generated columns.
///
/// They are in the order of their creation. A restore takes any order, but the first release needs
/// this one, and must be able to restore a backup that this binary made before an upgrade.
pub async fn at(migrations: &'static [schema::Migration], version: i64) -> Result<Vec<Table>> {
    // The tables of a newer schema are unknown.
    schema::require_known(migrations, version)?;
    let subscriptions = Subscriptions::default();
    let db =
        Db::open_with_migrations(&Location::Memory, Clock::default(), subscriptions, migrations)
            .await?;
    let mut tx = db.begin_migration().await?;
    schema::migrate_to(&mut tx, version).await?;
    let sql = "SELECT s.name FROM sqlite_schema s JOIN pragma_table_list l ON l.name = s.name
               WHERE s.type = 'table' AND l.type = 'table' AND s.name NOT GLOB 'sqlite_*'
               ORDER BY s.rowid";
    let mut tables = Vec::new();
    for (name,) in tx.all::<(String,)>(sql, &[]).await? {
        if !is_recomputed(&name) {
            let sql = "SELECT name, type FROM pragma_table_info($1) ORDER BY cid";
            tables.push(Table { columns: tx.all(sql, &[&name]).await?, name });
        }
    }
    Ok(tables)
}

impl Table {
    pub fn heading(&self) -> Heading {
        let columns = self.columns.iter().map(|(name, _)| name.clone()).collect();
        Heading { table: self.name.clone(), columns }
    }

    pub fn select(&self) -> String {
        let cells = self.columns.iter().map(|(name, kind)| match kind {
            Kind::Json => format!(r#"CAST("{name}" AS TEXT)"#),
            Kind::Integer => format!(r#"CAST("{name}" AS BIGINT)"#),
            _ => format!(r#""{name}""#),
        });
        format!(r#"SELECT {} FROM "{}""#, cells.collect::<Vec<_>>().join(", "), self.name)
    }

    pub fn insert(&self, rows: usize, is_postgres: bool) -> String {
        let row = |row: usize| {
            let cells =
                self.columns.iter().zip(row * self.columns.len() + 1..).map(|((_, kind), n)| {
                    if is_postgres && *kind == Kind::Json {
                        format!("${n}::jsonb")
                    } else {
                        format!("${n}")
                    }
                });
            format!("({})", cells.collect::<Vec<_>>().join(", "))
        };
        let (names, rows) = (self.heading().columns.join(r#"", ""#), (0..rows).map(row));
        let keep_ids = if is_postgres { "OVERRIDING SYSTEM VALUE" } else { "" };
        format!(
            r#"INSERT INTO "{}" ("{names}") {keep_ids} VALUES {}"#,
            self.name,
            rows.collect::<Vec<_>>().join(", ")
        )
    }
}
