//! The tables of a schema version, read from a throwaway database, so that none can be forgotten.

use anyhow::Result;

use super::cells::Kind;
use super::file::Heading;
use crate::Clock;
use crate::db::{Db, Location, Read, schema};
use crate::events::Subscriptions;

pub struct Table {
    pub name: String,
    pub columns: Vec<(String, Kind)>,
}

/// In the order of their creation, which puts a table after those that it refers to.
pub async fn at(migrations: &'static [schema::Migration], version: i64) -> Result<Vec<Table>> {
    let db = Db::open_with_migrations(
        &Location::Memory,
        Clock::default(),
        Subscriptions::default(),
        migrations,
    )
    .await?;
    let mut tx = db.begin().await?;
    schema::migrate_to(&mut tx, version).await?;
    // Triggers fill the counts and the search index.
    let sql = "SELECT s.name FROM sqlite_schema s JOIN pragma_table_list l ON l.name = s.name
               WHERE l.type = 'table' AND s.name NOT IN ('schema_migrations', 'tenant_counts')
               ORDER BY s.rowid";
    let mut tables = Vec::new();
    for (name,) in tx.all::<(String,)>(sql, &[]).await? {
        let sql = "SELECT name, type FROM pragma_table_info($1) ORDER BY cid";
        tables.push(Table { columns: tx.all(sql, &[&name]).await?, name });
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
        format!(
            r#"INSERT INTO "{}" ("{names}") VALUES {}"#,
            self.name,
            rows.collect::<Vec<_>>().join(", ")
        )
    }
}
