//! Writes a backup of a running database.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::Result;
use foundation::db::{Db, RawTransaction, Tx, schema};
use futures_util::TryStreamExt;
use sqlx::AssertSqlSafe;

use crate::file::Writer;
use crate::tables::{self, Table};
use crate::{Contents, FORMAT_VERSION, HOLDS, Header, LACKS, coverage};

/// Writes the database as it is at one moment. Nodes may keep working meanwhile.
pub async fn write(db: &Db, output: impl Write) -> Result<Contents> {
    let mut snapshot = db.begin_snapshot().await?;
    let schema_version = schema::applied_version(&snapshot).await?;
    let tables = tables::at_version(db.migrations(), schema_version).await?;
    coverage::check(&snapshot, &tables).await?;

    let header = Header {
        format_version: FORMAT_VERSION,
        schema_version,
        created_at: db.clock().now(),
        holds: HOLDS.to_owned(),
        lacks: LACKS.to_owned(),
    };
    let mut writer = Writer::new(output, &header)?;
    let mut row_counts = BTreeMap::new();
    for table in tables {
        let row_count = write_table(&mut snapshot, &table, &mut writer).await?;
        row_counts.insert(table.name, row_count);
    }
    writer.finish()?;
    Ok(Contents { header, rows: row_counts })
}

/// Streams a table's rows to the file, and returns how many there were.
async fn write_table(
    snapshot: &mut Tx,
    table: &Table,
    writer: &mut Writer<impl Write>,
) -> Result<u64> {
    writer.write_line(&table.header())?;
    let mut row_count = 0;

    // This is a macro because sqlx has a different row type for each database.
    macro_rules! write_rows {
        ($connection:expr) => {{
            let mut rows = sqlx::query(AssertSqlSafe(table.select_sql())).fetch($connection);
            while let Some(row) = rows.try_next().await? {
                let mut values = Vec::with_capacity(table.columns.len());
                for (index, column) in table.columns.iter().enumerate() {
                    values.push(column.column_type.to_json(&row, index)?);
                }
                writer.write_line(&values)?;
                row_count += 1;
            }
        }};
    }
    match snapshot.raw() {
        RawTransaction::Sqlite(tx) => write_rows!(&mut **tx),
        RawTransaction::Postgres(tx) => write_rows!(&mut **tx),
    }
    Ok(row_count)
}
