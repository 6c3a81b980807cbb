//! Fills an empty database from a backup, in one transaction.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use foundation::db::{Arg, Db, Read, Tx, schema};
use serde_json::Value;

use crate::file::{Line, Reader};
use crate::tables::{self, DERIVED, Table};
use crate::{Contents, open, rules};

const ROWS_PER_INSERT: usize = 200;

/// Fills an empty database, and brings it to this binary's schema. The caller commits.
///
/// On SQLite, foreign keys do not cascade in this transaction; its commit checks them.
pub async fn restore(db: &Db, path: &Path) -> Result<(Tx, Contents)> {
    let (file, header) = open(path, db.migrations())?;
    let tables = tables::at(db.migrations(), header.schema_version).await?;
    let mut tx = db.begin_migration().await?;
    let applied = schema::migrate_to(&mut tx, header.schema_version).await?;
    ensure!(
        applied.first().is_some_and(|first| first.version == 1),
        "the database is not empty; restore needs a new one, on which bootstrap has not run"
    );
    let rules = rules::switch_off(&mut tx, &tables).await?;
    delete_seeded_rows(&mut tx, &tables).await?;
    let rows = insert_all(&mut tx, file, &tables).await?;
    rules.switch_on(&mut tx).await?;
    if db.is_postgres() {
        advance_sequences(&mut tx, &tables).await?;
    }
    schema::migrate_to(&mut tx, schema::latest(db.migrations())).await?;
    Ok((tx, Contents { header, rows }))
}

/// The backup has the rows that migrations insert, unless they have been changed or deleted since.
async fn delete_seeded_rows(tx: &mut Tx, tables: &[Table]) -> Result<()> {
    for table in tables {
        tx.script(&format!(r#"DELETE FROM "{}""#, table.name)).await?;
    }
    let exists = if tx.db().is_postgres() {
        "SELECT to_regclass($1) IS NOT NULL"
    } else {
        "SELECT count(*) > 0 FROM sqlite_schema WHERE name = $1"
    };
    for derived in DERIVED {
        if let (true,) = tx.one(exists, &[&derived.table]).await? {
            tx.script(&format!("DELETE FROM {}", derived.table)).await?;
        }
    }
    Ok(())
}

/// Gives the number of rows by table.
async fn insert_all(
    tx: &mut Tx,
    mut file: Reader,
    tables: &[Table],
) -> Result<BTreeMap<String, u64>> {
    let mut counts = BTreeMap::new();
    let mut current: Option<&Table> = None;
    let mut batch = Vec::new();
    loop {
        let line = file.next()?;
        let ends_batch = batch.len() == ROWS_PER_INSERT || !matches!(line, Some(Line::Row(_)));
        if ends_batch && let Some(table) = current {
            *counts.entry(table.name.clone()).or_default() += batch.len() as u64;
            let inserted = insert(tx, table, std::mem::take(&mut batch)).await;
            inserted.with_context(|| format!("cannot fill the table {}", table.name))?;
        }
        match line {
            Some(Line::Row(cells)) => batch.push(cells),
            Some(Line::Table(heading)) => {
                let found = tables.iter().find(|table| table.heading() == heading);
                let unknown =
                    || format!("its table {} is not of its schema version", heading.table);
                current = Some(found.with_context(unknown)?);
            }
            None => return Ok(counts),
        }
    }
}

async fn insert(tx: &mut Tx, table: &Table, rows: Vec<Vec<Value>>) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let sql = table.insert(rows.len(), tx.db().is_postgres());
    let mut cells = Vec::new();
    for row in rows {
        ensure!(row.len() == table.columns.len(), "a row has {} cells", row.len());
        for (cell, (_, kind)) in row.into_iter().zip(&table.columns) {
            cells.push(kind.bind(cell)?);
        }
    }
    let args: Vec<&dyn Arg> = cells.iter().map(AsRef::as_ref).collect();
    tx.execute(&sql, &args).await?;
    Ok(())
}

/// Makes PostgreSQL number new rows after the restored ones. SQLite does that by itself.
async fn advance_sequences(tx: &mut Tx, tables: &[Table]) -> Result<()> {
    let numbered = "SELECT column_name::text FROM information_schema.columns
                    WHERE table_schema = current_schema() AND table_name::text = $1
                      AND (is_identity = 'YES' OR column_default LIKE 'nextval(%')";
    for Table { name, .. } in tables {
        for (column,) in tx.all::<(String,)>(numbered, &[name]).await? {
            let sql = format!(
                r#"SELECT setval(pg_get_serial_sequence($1, $2), max("{column}")) FROM "{name}""#
            );
            tx.execute(&sql, &[name, &column]).await?;
        }
    }
    Ok(())
}
