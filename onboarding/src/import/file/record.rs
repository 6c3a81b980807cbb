//! One row of a file, as a map from field names to values that are not yet validated.

use std::collections::BTreeMap;

use foundation::http::find_nul;
use foundation::validation::RowProblem;
use foundation::{FieldProblem, Invalid, InvalidField};
use serde_json::{Map, Value};

use super::cells;

/// How deeply a heading such as `metadata.a.b` can nest. Further dots become part of the last key.
const MAX_DEPTH: usize = 16;
/// What databases and spreadsheets export for a missing value.
const NULL_MARKERS: [&str; 4] = ["NULL", "null", "\\N", "N/A"];

/// The `take_` methods remove a field from the record, and add its errors to `invalid`.
pub struct Record {
    /// The row's line in the file, or its position in a JSON array.
    pub number: i64,
    /// Set if the row is malformed, so that its values may be in the wrong columns.
    pub syntax_error: Option<InvalidField>,
    values: BTreeMap<String, Value>,
}

impl Record {
    pub(super) fn new(number: i64) -> Self {
        Self { number, syntax_error: None, values: BTreeMap::new() }
    }

    /// Marks the row as malformed. Only the first error is kept.
    pub(super) fn reject(&mut self, field: &str, problem: impl Into<FieldProblem>) {
        if self.syntax_error.is_none() {
            self.syntax_error = Some(InvalidField::new(field, problem));
        }
    }

    /// Adds a value. Text is trimmed, and null or empty text counts as no value.
    pub(super) fn insert(&mut self, field: &str, value: Value) {
        let value = match value {
            Value::String(text) => Value::from(text.trim()),
            other => other,
        };
        if value.is_null() || value == "" {
            return;
        }
        if self.values.insert(field.to_owned(), value).is_some() {
            self.reject(field, FieldProblem::GivenTwice);
        }
    }

    /// Adds a CSV cell.
    pub(super) fn insert_cell(&mut self, field: &str, cell: &str) {
        let mut cell = cell.trim();
        // Exports put `'` before text that a spreadsheet would otherwise run as a formula.
        if let Some(unescaped) = cell.strip_prefix('\'')
            && unescaped.starts_with(['=', '+', '-', '@'])
        {
            cell = unescaped;
        }
        if !NULL_MARKERS.contains(&cell) {
            self.insert(field, cell.into());
        }
    }

    pub fn take(&mut self, field: &str) -> Option<Value> {
        self.values.remove(field)
    }

    pub fn take_text(&mut self, field: &str, invalid: &mut Invalid) -> Option<String> {
        let value = self.take(field)?;
        invalid.check(field, cells::parse_text(value))
    }

    pub fn take_parsed<T>(
        &mut self,
        field: &str,
        invalid: &mut Invalid,
        parse: impl Fn(String) -> Result<T, FieldProblem>,
    ) -> Option<T> {
        let text = self.take_text(field, invalid)?;
        invalid.check(field, parse(text))
    }

    /// Builds an object from a column of JSON (`metadata`) and from the columns that hold its parts
    /// (`metadata.region`).
    pub fn take_object(&mut self, field: &str, invalid: &mut Invalid) -> Map<String, Value> {
        let json_column = self.take(field).map(parse_object);
        let mut object = invalid.optional(field, json_column).unwrap_or_default();

        let prefix = format!("{field}.");
        for (name, value) in self.values.extract_if(.., |name, _| name.starts_with(&prefix)) {
            match empty_slot(&mut object, &name[prefix.len()..]) {
                Some(slot) => *slot = value,
                None => invalid.add(name, FieldProblem::GivenTwice),
            }
        }
        match object {
            Value::Object(object) => object,
            _ => Map::new(),
        }
    }

    /// Whether any of the status columns says that the user or tenant is disabled.
    pub fn take_is_disabled(&mut self, invalid: &mut Invalid) -> bool {
        // Every column is read, even after a match, so that each invalid value is reported.
        let mut is_disabled =
            self.take_parsed("status", invalid, cells::is_disabled_status) == Some(true);
        is_disabled |= self.take_parsed("active", invalid, cells::parse_bool) == Some(false);
        for field in ["disabled", "locked", "deleted"] {
            is_disabled |= self.take_parsed(field, invalid, cells::parse_bool) == Some(true);
        }
        is_disabled
    }
}

/// Accepts a JSON object, or text that contains one.
fn parse_object(value: Value) -> Result<Value, RowProblem> {
    let parsed = match value {
        Value::String(text) => {
            serde_json::from_str(&text).ok().filter(|parsed| find_nul(parsed).is_none())
        }
        other => Some(other),
    };
    parsed.filter(Value::is_object).ok_or(RowProblem::CellNotObject)
}

/// Finds the place for a value at a dotted `path`, creating the objects on the way. Returns `None`
/// if that place, or one on the way, already holds another value.
fn empty_slot<'a>(object: &'a mut Value, path: &str) -> Option<&'a mut Value> {
    let mut slot = object;
    for key in path.splitn(MAX_DEPTH, '.') {
        if !slot.is_object() && !slot.is_null() {
            return None;
        }
        slot = &mut slot[key];
    }
    slot.is_null().then_some(slot)
}
