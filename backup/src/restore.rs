//! Fills an empty database from a backup, in one transaction.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use foundation::db::{Arg, Db, Read, Tx, schema};
use serde_json::Value;

use crate::file::{Line, Reader};
use crate::tables::{self, DERIVED, Table};
use crate::{Contents, constraints, open};

const ROWS_PER_INSERT: usize = 200;

/// Fills an empty database from the backup, and migrates it to this binary's schema.
///
/// Returns the open transaction, so that the caller can add changes before it commits. On SQLite,
/// foreign keys are off in that transaction: deletes do not cascade, and the commit checks them.
pub async fn restore(db: &Db, path: &Path) -> Result<(Tx, Contents)> {
    let (reader, header) = open(path, db.migrations())?;
    let tables = tables::at_version(db.migrations(), header.schema_version).await?;

    let mut tx = db.begin_migration().await?;
    let applied = schema::migrate_to(&mut tx, header.schema_version).await?;
    let was_empty = applied.first().is_some_and(|migration| migration.version == 1);
    ensure!(
        was_empty,
        "the database is not empty; restore needs a new one, on which bootstrap has not run"
    );

    let switched_off = constraints::switch_off(&mut tx, &tables).await?;
    delete_seeded_rows(&mut tx, &tables).await?;
    let row_counts = insert_all(&mut tx, reader, &tables).await?;
    switched_off.switch_on(&mut tx).await?;
    if db.is_postgres() {
        advance_sequences(&mut tx, &tables).await?;
    }

    schema::migrate_to(&mut tx, schema::latest(db.migrations())).await?;
    Ok((tx, Contents { header, rows: row_counts }))
}

/// Deletes the rows that the migrations have just inserted. The backup has its own copies of them,
/// which may have been changed or deleted since.
async fn delete_seeded_rows(tx: &mut Tx, tables: &[Table]) -> Result<()> {
    for table in tables {
        tx.script(&format!(r#"DELETE FROM "{}""#, table.name)).await?;
    }

    // A derived table may exist on only one of the databases, or only in later schema versions.
    let exists_sql = if tx.db().is_postgres() {
        "SELECT to_regclass($1) IS NOT NULL"
    } else {
        "SELECT count(*) > 0 FROM sqlite_schema WHERE name = $1"
    };
    for derived in DERIVED {
        let (exists,): (bool,) = tx.one(exists_sql, &[&derived.table]).await?;
        if exists {
            tx.script(&format!("DELETE FROM {}", derived.table)).await?;
        }
    }
    Ok(())
}

/// Inserts all rows of the backup, and returns the number of rows in each table.
async fn insert_all(
    tx: &mut Tx,
    mut reader: Reader,
    tables: &[Table],
) -> Result<BTreeMap<String, u64>> {
    let mut row_counts = BTreeMap::new();
    let mut current_table: Option<&Table> = None;
    let mut batch = Vec::new();
    loop {
        let line = reader.next_line()?;

        let table_has_ended = !matches!(line, Some(Line::Row(_)));
        if let Some(table) = current_table
            && (table_has_ended || batch.len() == ROWS_PER_INSERT)
        {
            *row_counts.entry(table.name.clone()).or_default() += batch.len() as u64;
            insert_batch(tx, table, std::mem::take(&mut batch))
                .await
                .with_context(|| format!("cannot fill the table {}", table.name))?;
        }

        match line {
            Some(Line::Row(values)) => batch.push(values),
            Some(Line::Table(header)) => {
                let Some(table) = tables.iter().find(|table| table.header() == header) else {
                    bail!("its table {} is not of its schema version", header.table);
                };
                current_table = Some(table);
            }
            None => return Ok(row_counts),
        }
    }
}

async fn insert_batch(tx: &mut Tx, table: &Table, rows: Vec<Vec<Value>>) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let sql = table.insert_sql(rows.len(), tx.db().is_postgres());
    let mut owned_args = Vec::new();
    for row in rows {
        ensure!(row.len() == table.columns.len(), "a row has {} cells", row.len());
        for (value, column) in row.into_iter().zip(&table.columns) {
            owned_args.push(column.column_type.to_arg(value)?);
        }
    }
    let args: Vec<&dyn Arg> = owned_args.iter().map(AsRef::as_ref).collect();
    tx.execute(&sql, &args).await?;
    Ok(())
}

/// Moves PostgreSQL's sequences past the restored ids, so that new rows do not reuse those ids.
/// SQLite does this by itself.
async fn advance_sequences(tx: &mut Tx, tables: &[Table]) -> Result<()> {
    let sequence_columns_sql = "
        SELECT column_name::text FROM information_schema.columns
        WHERE table_schema = current_schema() AND table_name::text = $1
          AND (is_identity = 'YES' OR column_default LIKE 'nextval(%')";
    for Table { name, .. } in tables {
        for (column,) in tx.all::<(String,)>(sequence_columns_sql, &[name]).await? {
            let sql = format!(
                r#"SELECT setval(pg_get_serial_sequence($1, $2), max("{column}")) FROM "{name}""#
            );
            tx.execute(&sql, &[name, &column]).await?;
        }
    }
    Ok(())
}
