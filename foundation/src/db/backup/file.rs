//! The lines of a backup, and the checksum that ends it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Header;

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
