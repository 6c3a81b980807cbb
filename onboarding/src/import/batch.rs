//! A file's rows, checked as far as is possible without the database, in sealed batches.

use std::collections::HashMap;
use std::io::{Seek, Write};

use axum::http::StatusCode;
use foundation::http::Upload;
use foundation::secrets::sha256;
use foundation::{Error, FieldError, Invalid, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use super::ImportId;
use super::file::{self, Columns, Reading, Record};
use crate::Services;

const MAX_ROWS: i64 = 500_000;

/// What a row of a file stands for.
pub trait Subject: Serialize + DeserializeOwned + Sized {
    /// How many rows share a transaction.
    const BATCH: usize;

    fn columns(services: &Services) -> Columns;

    fn read(services: &Services, record: &mut Record, invalid: &mut Invalid) -> Option<Self>;

    /// The fields that no two rows may have alike, with their values.
    fn keys(&self) -> Vec<(&'static str, String)>;
}

#[derive(Serialize, Deserialize)]
pub struct Row<T> {
    pub number: i64,
    /// Absent once its problems have been reported.
    pub content: Option<Result<T, Vec<FieldError>>>,
}

pub struct Packed {
    pub reading: Reading,
    pub total: i64,
    pub batches: Batches,
}

/// They wait in a file without a name, since together they are several times the upload.
pub struct Batches {
    file: tokio::fs::File,
    /// The number of rows before each, and its length.
    places: std::vec::IntoIter<(i64, usize)>,
}

impl Batches {
    /// The next one, after the number of rows before it.
    pub async fn next(&mut self) -> Result<Option<(i64, Vec<u8>)>> {
        let Some((start, length)) = self.places.next() else { return Ok(None) };
        let mut sealed = vec![0; length];
        self.file.read_exact(&mut sealed).await.map_err(no_room)?;
        Ok(Some((start, sealed)))
    }
}

fn no_room(error: std::io::Error) -> Error {
    let folder = std::env::temp_dir();
    let detail = "The server cannot write to its temporary folder (TMPDIR). Nothing was imported.";
    Error::new(StatusCode::SERVICE_UNAVAILABLE, "no_temporary_space", detail)
        .because(anyhow::anyhow!("cannot keep an import's rows in {}: {error}", folder.display()))
}

pub fn purpose(id: ImportId) -> String {
    format!("rows of the import {id}")
}

pub fn pack<T: Subject>(
    services: &Services,
    id: ImportId,
    file: &Upload,
    encoding: Option<&str>,
) -> Result<Packed> {
    let (mut places, mut rows, mut total) = (Vec::new(), Vec::new(), 0);
    let mut spool = tempfile::tempfile().map_err(no_room)?;
    let mut seal = |rows: &mut Vec<Row<T>>, total: i64| -> Result<()> {
        let sealed = services.cx.data_key.seal(&purpose(id), rows)?;
        spool.write_all(&sealed).map_err(no_room)?;
        places.push((total - rows.len() as i64, sealed.len()));
        rows.clear();
        Ok(())
    };
    let mut seen = HashMap::<[u8; 16], i64>::new();
    let reading = file::read(&file.bytes, encoding, T::columns(services), &mut |mut record| {
        total += 1;
        if total > MAX_ROWS {
            return Err(Error::invalid("file", format!("must have at most {MAX_ROWS} rows")));
        }
        let mut invalid = Invalid::default();
        let subject = match record.fault.take() {
            Some(FieldError { field, message }) => invalid.check(&field, Err(message)),
            None => T::read(services, &mut record, &mut invalid),
        };
        for (field, value) in subject.iter().flat_map(T::keys) {
            let key = sha256(format!("{field} {value}")).first_chunk().copied().unwrap_or_default();
            let first = *seen.entry(key).or_insert(record.number);
            if first != record.number {
                invalid.add(field, format!("is the same as in row {first}"));
            }
        }
        let content = Some(invalid.finish(subject).map_err(|error| error.fields));
        rows.push(Row { number: record.number, content });
        if rows.len() == T::BATCH { seal(&mut rows, total) } else { Ok(()) }
    })?;
    if total == 0 {
        return Err(Error::invalid("file", "has no rows to import"));
    } else if !rows.is_empty() {
        seal(&mut rows, total)?;
    }
    spool.rewind().map_err(no_room)?;
    let batches = Batches { file: spool.into(), places: places.into_iter() };
    Ok(Packed { reading, total, batches })
}
