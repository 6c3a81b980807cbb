//! The lines of a backup, and the checksum that ends it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Header;

const START: &[u8] = br#"{"tenantry_backup":"#;
/// Far above the largest row.
const MAX_LINE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Heading {
    pub table: String,
    pub columns: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct End {
    sha256: String,
}

pub enum Line {
    Table(Heading),
    Row(Vec<Value>),
}

/// Whether the file starts as a backup does.
pub fn is_backup(path: &Path) -> std::io::Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(START.len() as u64).read_to_end(&mut start).map(|_| start == START)
}

pub struct Writer<W> {
    to: W,
    hash: digest::Context,
}

impl<W: Write> Writer<W> {
    pub fn new(to: W, header: &Header) -> Result<Self> {
        let mut writer = Self { to, hash: digest::Context::new(&digest::SHA256) };
        writer.line(header).map(|()| writer)
    }

    pub fn line(&mut self, value: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(value)?;
        line.push(b'\n');
        self.hash.update(&line);
        Ok(self.to.write_all(&line)?)
    }

    pub fn finish(mut self) -> Result<()> {
        self.line(&End { sha256: hex::encode(self.hash.clone().finish()) })?;
        Ok(self.to.flush()?)
    }
}

pub struct Reader {
    from: BufReader<File>,
    hash: digest::Context,
    number: u64,
}

impl Reader {
    pub fn open(path: &Path) -> Result<(Self, Header)> {
        ensure!(is_backup(path)?, "it is not a Tenantry backup; if it is compressed, unpack it");
        let (from, hash) =
            (BufReader::new(File::open(path)?), digest::Context::new(&digest::SHA256));
        let mut reader = Self { from, hash, number: 0 };
        let line = reader.line()?;
        reader.hash.update(&line);
        Ok((reader, serde_json::from_slice(&line).context("its first line is damaged")?))
    }

    /// `None` once the checksum has been read and found right.
    pub fn next(&mut self) -> Result<Option<Line>> {
        let line = self.line()?;
        if line.starts_with(br#"{"sha256":"#) {
            let sum = hex::encode(self.hash.clone().finish());
            let is_right = serde_json::from_slice(&line).is_ok_and(|End { sha256 }| sha256 == sum);
            ensure!(is_right, "it has been changed or damaged: its checksum is wrong");
            ensure!(self.from.fill_buf()?.is_empty(), "something follows its last line");
            return Ok(None);
        }
        self.hash.update(&line);
        let parsed = match line.first() {
            Some(b'[') => serde_json::from_slice(&line).map(Line::Row),
            _ => serde_json::from_slice(&line).map(Line::Table),
        };
        parsed.map(Some).with_context(|| format!("line {} is damaged", self.number))
    }

    fn line(&mut self) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        self.from.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        self.number += 1;
        if !line.ends_with(b"\n") {
            bail!("it is cut short at line {}", self.number);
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
        writer.line(&Heading { table: "notes".into(), columns: vec!["text".into()] }).unwrap();
        rows.iter().for_each(|row| writer.line(row).unwrap());
        writer.finish().unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Vec<Vec<Value>>> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, bytes)?;
        let (mut reader, mut rows) = (Reader::open(file.path())?.0, Vec::new());
        while let Some(line) = reader.next()? {
            if let Line::Row(row) = line {
                rows.push(row);
            }
        }
        Ok(rows)
    }

    fn rows() -> impl Strategy<Value = Vec<Vec<Option<String>>>> {
        let cell = prop::option::of(r#"(\PC|\n|\{"sha256":){0,8}"#);
        prop::collection::vec(prop::collection::vec(cell, 0..4), 0..6)
    }

    proptest! {
        #[test]
        fn rows_read_back(rows in rows()) {
            let found = read(&write(&rows)).unwrap();
            prop_assert_eq!(serde_json::json!(found), serde_json::json!(rows));
        }

        #[test]
        fn a_file_that_is_cut_or_changed_is_refused(rows in rows(), at: Index, flip in 1_u8..) {
            let mut bytes = write(&rows);
            let at = at.index(bytes.len());
            prop_assert!(read(&bytes[..at]).is_err());
            bytes[at] ^= flip;
            prop_assert!(read(&bytes).is_err());
        }
    }
}
