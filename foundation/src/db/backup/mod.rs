//! Backups that either database can read.
//!
//! A backup is JSON Lines: a [`Header`]; for each table its name and columns, and then an array for
//! each row; and last the SHA-256 of everything before.

mod cells;
mod file;
mod tables;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::AssertSqlSafe;

pub use file::is_backup;
use file::{Line, Reader, Writer};
use tables::Table;

use super::{Arg, Db, Pools, Read, Tx, schema};
use crate::DateTime;

const FORMAT: u32 = 1;
const ROWS_PER_INSERT: usize = 200;

#[derive(Serialize, Deserialize)]
pub struct Header {
    /// The version of this format.
    tenantry_backup: u32,
    pub schema_version: i64,
    pub created_at: DateTime,
    holds: String,
    lacks: String,
}

#[derive(Serialize)]
pub struct Contents {
    #[serde(flatten)]
    pub header: Header,
    /// By table.
    pub rows: BTreeMap<String, u64>,
}

pub const HOLDS: &str = "everything in Tenantry's database: tenants, users and their credentials, \
    signing keys, the resource registry, billing records, the audit log and unfinished jobs";
pub const LACKS: &str = "the master key, which is needed to restore it; the config; and tenants' \
    resources themselves, such as their databases, or anything at Stripe";

/// Writes the database as it is at one moment. Nodes may go on working meanwhile.
pub async fn write(db: &Db, to: impl Write) -> Result<Contents> {
    let schema_version = schema::applied(db).await?;
    let (holds, lacks, created_at) = (HOLDS.to_owned(), LACKS.to_owned(), db.clock().now());
    let header = Header { tenantry_backup: FORMAT, schema_version, created_at, holds, lacks };
    let (mut file, mut rows) = (Writer::new(to, &header)?, BTreeMap::new());
    macro_rules! copy_from {
        ($snapshot:expr) => {{
            let mut snapshot = $snapshot.await?;
            for table in tables::at(db.0.migrations, schema_version).await? {
                file.line(&table.heading())?;
                let count = rows.entry(table.name.clone()).or_default();
                let mut found = sqlx::query(AssertSqlSafe(table.select())).fetch(&mut *snapshot);
                while let Some(row) = found.try_next().await? {
                    let columns = table.columns.iter().enumerate();
                    let cells = columns.map(|(at, (_, kind))| kind.read(&row, at));
                    file.line(&cells.collect::<sqlx::Result<Vec<_>>>()?)?;
                    *count += 1;
                }
            }
        }};
    }
    match &db.0.pools {
        Pools::Sqlite { readers, .. } => copy_from!(readers.begin()),
        Pools::Postgres { pool, .. } => {
            copy_from!(pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"))
        }
    }
    file.finish()?;
    Ok(Contents { header, rows })
}

/// Reads the whole file, and refuses one that is damaged, cut short or from a newer Tenantry.
pub fn verify(path: &Path) -> Result<()> {
    let (mut file, _) = open(path, schema::all())?;
    while file.next()?.is_some() {}
    Ok(())
}

fn open(path: &Path, migrations: &[schema::Migration]) -> Result<(Reader, Header)> {
    let (file, header) = Reader::open(path)?;
    if header.tenantry_backup > FORMAT || header.schema_version > schema::latest(migrations) {
        bail!("it was made by a newer Tenantry; restore it with that");
    }
    Ok((file, header))
}

/// Fills an empty database, and brings it to this binary's schema. The caller commits.
pub async fn restore(db: &Db, path: &Path) -> Result<(Tx, Contents)> {
    let (mut file, header) = open(path, db.0.migrations)?;
    let known = tables::at(db.0.migrations, header.schema_version).await?;
    let mut tx = db.begin().await?;
    let applied = schema::migrate_to(&mut tx, header.schema_version).await?;
    ensure!(
        applied.first().is_some_and(|first| first.version == 1),
        "the database is not empty; restore needs a new one, on which bootstrap has not run"
    );
    let (mut table, mut batch, mut rows) = (None::<&Table>, Vec::new(), BTreeMap::new());
    loop {
        let line = file.next()?;
        if let Some(table) = table
            && (batch.len() == ROWS_PER_INSERT || !matches!(line, Some(Line::Row(_))))
        {
            *rows.entry(table.name.clone()).or_default() += batch.len() as u64;
            let inserted = insert(&mut tx, table, std::mem::take(&mut batch)).await;
            inserted.with_context(|| format!("cannot fill the table {}", table.name))?;
        }
        match line {
            Some(Line::Row(cells)) => batch.push(cells),
            Some(Line::Table(heading)) => {
                let found = known.iter().find(|table| table.heading() == heading);
                let strange =
                    || format!("its table {} is not of its schema version", heading.table);
                table = Some(found.with_context(strange)?);
            }
            None => break,
        }
    }
    if db.is_postgres() {
        advance_sequences(&mut tx).await?;
    }
    schema::migrate_to(&mut tx, schema::latest(db.0.migrations)).await?;
    Ok((tx, Contents { header, rows }))
}

async fn insert(tx: &mut Tx, table: &Table, rows: Vec<Vec<Value>>) -> Result<()> {
    let (count, mut cells) = (rows.len(), Vec::new());
    for row in rows {
        ensure!(row.len() == table.columns.len(), "a row has {} cells", row.len());
        for (cell, (_, kind)) in row.into_iter().zip(&table.columns) {
            cells.push(kind.bind(cell)?);
        }
    }
    if count > 0 {
        let args: Vec<&dyn Arg> = cells.iter().map(AsRef::as_ref).collect();
        tx.execute(&table.insert(count, tx.db().is_postgres()), &args).await?;
    }
    Ok(())
}

async fn advance_sequences(tx: &mut Tx) -> Result<()> {
    let sql = "SELECT table_name::text, column_name::text FROM information_schema.columns
               WHERE table_schema = current_schema() AND is_identity = 'YES'";
    for (table, column) in tx.all::<(String, String)>(sql, &[]).await? {
        let sql = format!(
            r#"SELECT setval(pg_get_serial_sequence($1, $2), max("{column}")) FROM "{table}""#
        );
        tx.execute(&sql, &[&table, &column]).await?;
    }
    Ok(())
}
