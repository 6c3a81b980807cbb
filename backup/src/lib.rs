//! Backups of Tenantry's database, which can be restored on both SQLite and PostgreSQL.
//!
//! A backup is a JSON Lines file. The first line is a [`Header`]. Each table then has a line with
//! its name and columns, followed by one array for each row. The last line is the SHA-256 checksum
//! of all earlier lines.
//!
//! # Invariants
//!
//! **A backup is one moment of the database.** All tables are read in one snapshot transaction, so
//! nodes can keep working while it is written.
//!
//! **No table or column of ours is left out.** There is no list of tables to keep up to date. They
//! are found by running the migrations on a temporary database, and then compared with the real
//! database. If the backup would miss any of our data, it fails.
//!
//! **A restore succeeds completely or changes nothing.** It is one transaction on an empty
//! database, and cannot be committed before the checksum has been verified.
//!
//! **A backup from an earlier release can be restored.** The restore creates the schema of the
//! backup's version, inserts the rows, and then applies the later migrations as an upgrade would.

mod columns;
mod constraints;
mod coverage;
mod file;
mod restore;
mod tables;
mod write;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, bail};
use foundation::DateTime;
use foundation::db::schema::{self, Migration};
use serde::{Deserialize, Serialize};

use file::Reader;
pub use file::is_backup;
pub use restore::restore;
pub use write::write;

const FORMAT_VERSION: u32 = 1;

/// What a backup contains. This is shown to the operator, and written in the header.
pub const HOLDS: &str = "everything in Tenantry's database: tenants, users and their credentials, \
    signing keys, the resource registry, billing records, the audit log and unfinished jobs";

/// What a backup does not contain. This is shown to the operator, and written in the header.
pub const LACKS: &str = "the master key, which is needed to restore it; the config; and tenants' \
    resources themselves, such as their databases, or anything at Stripe";

/// The first line of a backup.
#[derive(Serialize, Deserialize)]
pub struct Header {
    /// This must stay the first field, because [`is_backup`] looks for it at the start of a file.
    #[serde(rename = "tenantry_backup")]
    format_version: u32,
    pub schema_version: i64,
    pub created_at: DateTime,
    holds: String,
    lacks: String,
}

/// A summary of a backup that has been written or restored.
#[derive(Serialize)]
pub struct Contents {
    #[serde(flatten)]
    pub header: Header,
    /// The number of rows in each table.
    pub rows: BTreeMap<String, u64>,
}

/// Reads the whole file. Fails if it is damaged, incomplete or from a newer release.
pub fn verify(path: &Path) -> Result<()> {
    let (mut reader, _) = open(path, schema::all())?;
    while reader.next_line()?.is_some() {}
    Ok(())
}

/// Opens a backup, unless it is too new for a binary with these migrations.
fn open(path: &Path, migrations: &[Migration]) -> Result<(Reader, Header)> {
    let (reader, header) = Reader::open(path)?;
    if header.format_version > FORMAT_VERSION || header.schema_version > schema::latest(migrations)
    {
        bail!("it was made by a newer Tenantry; restore it with that");
    }
    Ok((reader, header))
}
