//! Validates a file's rows as far as possible without the database, and encrypts them in batches.

use std::collections::HashMap;
use std::io::{Seek, Write};

use foundation::http::Upload;
use foundation::secrets::sha256;
use foundation::validation::{FileProblem, Limit, RowProblem};
use foundation::{Error, ErrorCode, Invalid, InvalidField, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use super::ImportId;
use super::file::{self, Columns, FileSummary, Record};
use crate::Services;

const MAX_ROWS: usize = 500_000;

/// What a row of a file describes: a user or a tenant.
pub trait Importable: Serialize + DeserializeOwned + Sized {
    /// How many rows are checked or written in one transaction.
    const BATCH_SIZE: usize;

    /// The columns that a file of this kind can have.
    fn columns(services: &Services) -> Columns;

    /// Validates one record, and adds each of its errors to `invalid`.
    fn from_record(services: &Services, record: &mut Record, invalid: &mut Invalid)
    -> Option<Self>;

    /// The values that no other row of the file may repeat, each with the name of its field.
    fn unique_values(&self) -> Vec<(&'static str, String)>;
}

/// A row as it is stored in an encrypted batch.
#[derive(Serialize, Deserialize)]
pub struct Row<T> {
    /// The row's line in the file, or its position in a JSON array.
    pub number: i64,
    /// The valid row, or its errors. `None` once the errors have been saved as the import's
    /// problems, so that a later pass over the batch does not count them again.
    pub content: Option<Result<T, Vec<InvalidField>>>,
}

/// A file that has been read and is ready to be stored.
pub struct PreparedFile {
    pub summary: FileSummary,
    pub row_count: i64,
    pub batches: SpooledBatches,
}

pub struct SealedBatch {
    /// How many rows of the file come before this batch.
    pub start: i64,
    pub bytes: Vec<u8>,
}

/// Encrypted batches in an anonymous temporary file. They are not kept in memory, because together
/// they are several times the size of the upload.
pub struct SpooledBatches {
    file: tokio::fs::File,
    index: std::vec::IntoIter<IndexEntry>,
}

struct IndexEntry {
    start: i64,
    byte_count: usize,
}

impl SpooledBatches {
    pub async fn next(&mut self) -> Result<Option<SealedBatch>> {
        let Some(entry) = self.index.next() else { return Ok(None) };
        let mut bytes = vec![0; entry.byte_count];
        self.file.read_exact(&mut bytes).await.map_err(temporary_file_error)?;
        Ok(Some(SealedBatch { start: entry.start, bytes }))
    }
}

/// Collects rows, and writes each full batch to the temporary file.
struct BatchWriter<'a, T> {
    services: &'a Services,
    import: ImportId,
    file: std::fs::File,
    index: Vec<IndexEntry>,
    unwritten: Vec<Row<T>>,
    row_count: i64,
}

impl<'a, T: Importable> BatchWriter<'a, T> {
    fn new(services: &'a Services, import: ImportId) -> Result<Self> {
        let file = tempfile::tempfile().map_err(temporary_file_error)?;
        Ok(Self { services, import, file, index: Vec::new(), unwritten: Vec::new(), row_count: 0 })
    }

    fn push(&mut self, row: Row<T>) -> Result<()> {
        self.unwritten.push(row);
        self.row_count += 1;
        if self.unwritten.len() == T::BATCH_SIZE {
            self.write_batch()?;
        }
        Ok(())
    }

    fn write_batch(&mut self) -> Result<()> {
        let purpose = sealing_purpose(self.import);
        let sealed = self.services.cx.data_key.seal(&purpose, &self.unwritten)?;
        self.file.write_all(&sealed).map_err(temporary_file_error)?;

        let start = self.row_count - self.unwritten.len() as i64;
        self.index.push(IndexEntry { start, byte_count: sealed.len() });
        self.unwritten.clear();
        Ok(())
    }

    fn finish(mut self) -> Result<SpooledBatches> {
        if !self.unwritten.is_empty() {
            self.write_batch()?;
        }
        self.file.rewind().map_err(temporary_file_error)?;
        Ok(SpooledBatches { file: self.file.into(), index: self.index.into_iter() })
    }
}

/// Finds rows that repeat a unique value. It keeps 16 bytes of a hash for each value, so that a
/// large file needs little memory.
#[derive(Default)]
struct DuplicateFinder {
    first_row_by_hash: HashMap<[u8; 16], i64>,
}

impl DuplicateFinder {
    fn check(&mut self, row: &impl Importable, number: i64, invalid: &mut Invalid) {
        for (field, value) in row.unique_values() {
            let hash = sha256(format!("{field} {value}"));
            let key = hash.first_chunk().copied().unwrap_or_default();
            let first = *self.first_row_by_hash.entry(key).or_insert(number);
            if first != number {
                invalid.add(field, RowProblem::SameAsRow { row: first });
            }
        }
    }
}

fn temporary_file_error(error: std::io::Error) -> Error {
    let folder = std::env::temp_dir();
    let detail = "The server cannot write to its temporary folder (TMPDIR). Nothing was imported.";
    Error::with_code(ErrorCode::NoTemporarySpace, detail)
        .because(anyhow::anyhow!("cannot keep an import's rows in {}: {error}", folder.display()))
}

/// The purpose from which the key for this import's batches is derived.
pub fn sealing_purpose(id: ImportId) -> String {
    format!("rows of the import {id}")
}

/// Reads and validates the whole file. This blocks, so call it outside the async runtime.
pub fn prepare<T: Importable>(
    services: &Services,
    id: ImportId,
    upload: &Upload,
    encoding: Option<&str>,
) -> Result<PreparedFile> {
    let mut writer = BatchWriter::<T>::new(services, id)?;
    let mut duplicates = DuplicateFinder::default();

    let mut on_record = |mut record: Record| {
        if writer.row_count as usize >= MAX_ROWS {
            return Err(Error::invalid("file", FileProblem::TooLarge(Limit::Rows(MAX_ROWS))));
        }
        let mut invalid = Invalid::default();
        let row = match record.syntax_error.take() {
            Some(InvalidField { field, problem }) => {
                invalid.add(field, problem);
                None
            }
            None => T::from_record(services, &mut record, &mut invalid),
        };
        if let Some(row) = &row {
            duplicates.check(row, record.number, &mut invalid);
        }
        let content = invalid.finish(row).map_err(|error| error.invalid_fields);
        writer.push(Row { number: record.number, content: Some(content) })
    };
    let summary = file::read(&upload.bytes, encoding, T::columns(services), &mut on_record)?;

    let row_count = writer.row_count;
    if row_count == 0 {
        return Err(Error::invalid("file", FileProblem::NoRows));
    }
    Ok(PreparedFile { summary, row_count, batches: writer.finish()? })
}
