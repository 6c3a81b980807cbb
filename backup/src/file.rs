//! Writes and reads the lines of a backup file, and the checksum at its end.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Header;

const HEADER_PREFIX: &[u8] = br#"{"tenantry_backup":"#;
const CHECKSUM_PREFIX: &[u8] = br#"{"sha256":"#;
/// Limits the memory that a damaged file can use. The largest real row is much smaller.
const MAX_LINE_BYTES: u64 = 64 * 1024 * 1024;

/// The line that comes before a table's rows.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct TableHeader {
    pub table: String,
    pub columns: Vec<String>,
}

/// The last line.
#[derive(Serialize, Deserialize)]
struct Checksum {
    sha256: String,
}

/// A line between the header and the checksum.
pub enum Line {
    Table(TableHeader),
    Row(Vec<Value>),
}

/// Whether the file starts as a backup does.
pub fn is_backup(path: &Path) -> std::io::Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(HEADER_PREFIX.len() as u64).read_to_end(&mut start)?;
    Ok(start == HEADER_PREFIX)
}

pub struct Writer<W> {
    output: W,
    hash: digest::Context,
}

impl<W: Write> Writer<W> {
    /// Starts a backup by writing its header.
    pub fn new(output: W, header: &Header) -> Result<Self> {
        let mut writer = Self { output, hash: digest::Context::new(&digest::SHA256) };
        writer.write_line(header)?;
        Ok(writer)
    }

    pub fn write_line(&mut self, value: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(value)?;
        line.push(b'\n');
        self.hash.update(&line);
        self.output.write_all(&line)?;
        Ok(())
    }

    /// Ends the backup by writing its checksum.
    pub fn finish(mut self) -> Result<()> {
        let sha256 = hex::encode(self.hash.clone().finish());
        self.write_line(&Checksum { sha256 })?;
        self.output.flush()?;
        Ok(())
    }
}

/// Its errors call the file "it", because the caller puts the file's name before them.
pub struct Reader {
    input: BufReader<File>,
    hash: digest::Context,
    line_number: u64,
}

impl Reader {
    /// Opens a backup and reads its header.
    pub fn open(path: &Path) -> Result<(Self, Header)> {
        ensure!(is_backup(path)?, "it is not a Tenantry backup; if it is compressed, unpack it");
        let mut reader = Self {
            input: BufReader::new(File::open(path)?),
            hash: digest::Context::new(&digest::SHA256),
            line_number: 0,
        };
        let line = reader.read_raw_line()?;
        reader.hash.update(&line);
        let header = serde_json::from_slice(&line).context("its first line is damaged")?;
        Ok((reader, header))
    }

    /// Returns `None` only after it has read the checksum and verified it.
    pub fn next_line(&mut self) -> Result<Option<Line>> {
        let line = self.read_raw_line()?;
        if line.starts_with(CHECKSUM_PREFIX) {
            self.verify_end(&line)?;
            return Ok(None);
        }

        self.hash.update(&line);
        let parsed = if line.starts_with(b"[") {
            serde_json::from_slice(&line).map(Line::Row)
        } else {
            serde_json::from_slice(&line).map(Line::Table)
        };
        let parsed = parsed.with_context(|| format!("line {} is damaged", self.line_number))?;
        Ok(Some(parsed))
    }

    fn verify_end(&mut self, checksum_line: &[u8]) -> Result<()> {
        let computed = hex::encode(self.hash.clone().finish());
        let stored = serde_json::from_slice::<Checksum>(checksum_line);
        let is_intact = stored.is_ok_and(|stored| stored.sha256 == computed);
        ensure!(is_intact, "it has been changed or damaged: its checksum is wrong");
        ensure!(self.input.fill_buf()?.is_empty(), "something follows its last line");
        Ok(())
    }

    /// Reads one line, including its line break.
    fn read_raw_line(&mut self) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        self.line_number += 1;
        if !line.ends_with(b"\n") {
            bail!("it is cut short at line {}", self.line_number);
        }
        Ok(line)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    fn write(rows: &[Vec<Option<String>>]) -> Vec<u8> {
        let header = r#"{"tenantry_backup": 1, "schema_version": 1, "holds": "", "lacks": "",
                         "created_at": "2026-01-31T23:00:00Z"}"#;
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes, &serde_json::from_str(header).unwrap()).unwrap();
        let table = TableHeader { table: "notes".into(), columns: vec!["text".into()] };
        writer.write_line(&table).unwrap();
        for row in rows {
            writer.write_line(row).unwrap();
        }
        writer.finish().unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Vec<Vec<Value>>> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, bytes)?;
        let (mut reader, _) = Reader::open(file.path())?;
        let mut rows = Vec::new();
        while let Some(line) = reader.next_line()? {
            if let Line::Row(row) = line {
                rows.push(row);
            }
        }
        Ok(rows)
    }

    /// Rows whose text may contain line breaks, or look like the checksum line.
    fn rows() -> impl Strategy<Value = Vec<Vec<Option<String>>>> {
        let cell = prop::option::of(r#"(\PC|\n|\{"sha256":){0,8}"#);
        prop::collection::vec(prop::collection::vec(cell, 0..4), 0..6)
    }

    proptest! {
        #[test]
        fn the_rows_that_were_written_are_read_back(rows in rows()) {
            let found = read(&write(&rows)).unwrap();
            prop_assert_eq!(serde_json::json!(found), serde_json::json!(rows));
        }

        #[test]
        fn a_truncated_or_changed_file_is_rejected(rows in rows(), at: Index, flip in 1_u8..) {
            let mut bytes = write(&rows);
            let at = at.index(bytes.len());
            prop_assert!(read(&bytes[..at]).is_err());
            bytes[at] ^= flip;
            prop_assert!(read(&bytes).is_err());
        }
    }
}
