//! Parses an uploaded CSV or JSON file into records.
//!
//! The files come from spreadsheets and from other products' exports, so the parser accepts many
//! encodings, separators and column names. Where a file could be read in two ways, it is rejected
//! with an error that says how to fix it.

pub mod cells;
mod columns;
mod encoding;
mod json;
#[cfg(test)]
mod properties;
mod record;
mod table;

use std::collections::{BTreeMap, BTreeSet};

use foundation::validation::FileProblem;
use foundation::{Error, Result, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use columns::Columns;
pub use record::Record;

/// Longer headings are cut off in reports and error messages.
const MAX_HEADING_LENGTH: usize = 200;

/// How Tenantry has interpreted the file.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(as = ImportReading)]
pub struct FileSummary {
    /// The file's encoding, such as `UTF-8` or `windows-1252`.
    pub encoding: String,
    /// If the encoding was guessed, a word from the file. Check that it is spelled correctly.
    pub sample: Option<String>,
    /// For each field that was found, its heading in the file.
    pub columns: BTreeMap<String, String>,
    /// The headings that match no field. Their values are not imported.
    pub ignored_columns: BTreeSet<String>,
}

impl FileSummary {
    /// The file's heading for `field`, to show in a problem. For an object such as `metadata`, this
    /// may be the heading of one of its parts.
    pub(super) fn heading_of(&self, field: &str) -> String {
        let heading_of_part = || {
            let prefix = format!("{field}.");
            let (_, heading) = self.columns.iter().find(|(name, _)| name.starts_with(&prefix))?;
            Some(heading)
        };
        let heading = self.columns.get(field).or_else(heading_of_part);
        text::clip(heading.map_or(field, String::as_str), MAX_HEADING_LENGTH)
    }
}

/// Is called with each record, in the order of the file. An error stops the parser.
type OnRecord<'a> = &'a mut dyn FnMut(Record) -> Result<()>;

/// An error that rejects the whole file.
fn invalid_file(problem: FileProblem) -> Error {
    Error::invalid("file", problem)
}

/// Detects the file's encoding and format, and passes each of its records to `on_record`.
pub fn read(
    bytes: &[u8],
    encoding: Option<&str>,
    mut columns: Columns,
    on_record: OnRecord<'_>,
) -> Result<FileSummary> {
    let text = encoding::decode(bytes, encoding, &mut columns.summary)?;
    // One character is not enough to recognise JSON: a table's title can be "[Export] 2026".
    let start: String = text.chars().filter(|c| !c.is_whitespace()).take(2).collect();
    match start.as_str() {
        "" => return Err(invalid_file(FileProblem::Empty)),
        "[{" | "[]" | "[\"" | "[[" | "{\"" | "{}" | "{'" => {
            json::read(&text, &mut columns, on_record)?;
        }
        _ => table::read(&text, &mut columns, on_record)?,
    }
    Ok(columns.summary)
}
