//! Backups that either database can read.
//!
//! A backup is JSON Lines: a [`Header`]; for each table its name and columns, and then an array for
//! each row; and last the SHA-256 of everything before.

mod cells;
mod coverage;
mod file;
mod restore;
mod rules;
mod tables;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use anyhow::{Result, bail};
use foundation::DateTime;
use foundation::db::{Db, RawTransaction, Tx, schema};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;

pub use file::is_backup;
use file::{Reader, Writer};
pub use restore::restore;
use tables::Table;

const FORMAT: u32 = 1;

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
    let mut snapshot = db.begin_snapshot().await?;
    let schema_version = schema::applied_version(&snapshot).await?;
    let tables = tables::at(db.migrations(), schema_version).await?;
    coverage::check(&snapshot, &tables).await?;
    let header = Header {
        tenantry_backup: FORMAT,
        schema_version,
        created_at: db.clock().now(),
        holds: HOLDS.to_owned(),
        lacks: LACKS.to_owned(),
    };
    let mut file = Writer::new(to, &header)?;
    let mut rows = BTreeMap::new();
    for table in tables {
        let count = write_table(&mut snapshot, &table, &mut file).await?;
        rows.insert(table.name, count);
    }
    file.finish()?;
    Ok(Contents { header, rows })
}

/// Gives the number of its rows.
async fn write_table(
    snapshot: &mut Tx,
    table: &Table,
    file: &mut Writer<impl Write>,
) -> Result<u64> {
    file.line(&table.heading())?;
    let mut count = 0;
    // The two databases' rows are of different types.
    macro_rules! write_rows {
        ($connection:expr) => {{
            let mut found = sqlx::query(AssertSqlSafe(table.select())).fetch($connection);
            while let Some(row) = found.try_next().await? {
                let columns = table.columns.iter().enumerate();
                let cells = columns.map(|(at, (_, kind))| kind.read(&row, at));
                file.line(&cells.collect::<sqlx::Result<Vec<_>>>()?)?;
                count += 1;
            }
        }};
    }
    match snapshot.raw() {
        RawTransaction::Sqlite(tx) => write_rows!(&mut **tx),
        RawTransaction::Postgres(tx) => write_rows!(&mut **tx),
    }
    Ok(count)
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
