//! Parses JSON: an array of rows, an object that wraps such an array, a single row, or JSON Lines.

use std::fmt;

use foundation::http::find_nul;
use foundation::validation::{FileProblem, RowProblem};
use foundation::{Error, FieldProblem, Result};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::encoding::{count_line_breaks, offset_in};
use super::{Columns, OnRecord, Record, invalid_file};

/// An object's members in order. Unlike a map, this keeps duplicates, so they can be reported.
struct Members<T>(Vec<(String, T)>);

/// An object whose values have not been parsed yet.
type RawObject<'a> = Members<&'a RawValue>;

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Members<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Members<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

impl RawObject<'_> {
    /// An object is taken for a row if it has one of the required fields.
    fn is_row(&self, columns: &Columns) -> bool {
        self.0.iter().any(|(name, _)| columns.is_required(name))
    }
}

pub fn read(text: &str, columns: &mut Columns, on_record: OnRecord<'_>) -> Result<()> {
    if text.trim_start().starts_with('[') {
        return read_array(text, columns, on_record);
    }
    match serde_json::from_str::<RawObject<'_>>(text) {
        Ok(object) if object.is_row(columns) => {
            require_no_nested_rows(&object, columns)?;
            on_record(parse_record(1, text, columns)?)
        }
        Ok(wrapper) => read_array(only_array(&wrapper)?, columns, on_record),
        Err(error) => match split_json_lines(text) {
            Some(rows) => read_json_lines(text, rows, columns, on_record),
            None => Err(malformed(error)),
        },
    }
}

fn malformed(error: serde_json::Error) -> Error {
    invalid_file(FileProblem::InvalidJson { cause: error.to_string() })
}

fn read_array(array: &str, columns: &mut Columns, on_record: OnRecord<'_>) -> Result<()> {
    let items: Vec<&RawValue> = serde_json::from_str(array).map_err(malformed)?;
    for (number, item) in (1..).zip(items) {
        on_record(parse_record(number, item.get(), columns)?)?;
    }
    Ok(())
}

/// The text of the array in an object such as `{"total": 2, "users": [...]}`.
fn only_array<'a>(wrapper: &RawObject<'a>) -> Result<&'a str> {
    let values = wrapper.0.iter().map(|&(_, value)| value.get());
    let arrays: Vec<_> = values.filter(|value| value.starts_with('[')).collect();
    match arrays[..] {
        [only] => Ok(only),
        _ => Err(invalid_file(FileProblem::JsonHasNoRowArray)),
    }
}

/// Rejects an object such as `{"email": "...", "users": [...]}`. It is unclear whether the user
/// wants to import the object itself or the rows inside it.
fn require_no_nested_rows(object: &RawObject<'_>, columns: &Columns) -> Result<()> {
    for (name, value) in &object.0 {
        if columns.field_for(name).is_none()
            && let Ok(nested) = serde_json::from_str::<Vec<RawObject<'_>>>(value.get())
            && nested.iter().any(|item| item.is_row(columns))
        {
            return Err(invalid_file(FileProblem::JsonRowHoldsRows));
        }
    }
    Ok(())
}

/// Splits JSON Lines into the text of each row. Returns `None` if the text is not JSON Lines.
fn split_json_lines(text: &str) -> Option<Vec<&str>> {
    // If the whole file is a sequence of valid values, a row may span several lines.
    let values = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    if let Ok(values) = values.collect::<Result<Vec<_>, _>>() {
        return Some(values.into_iter().map(RawValue::get).collect());
    }

    // Otherwise each line is a row, so that a malformed one is reported by itself. One of the first
    // two lines must be a whole object, or this is just a broken JSON document.
    let lines: Vec<_> = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty()).collect();
    let is_object = |line: &&str| serde_json::from_str::<RawObject<'_>>(line).is_ok();
    lines.iter().take(2).any(is_object).then_some(lines)
}

/// `rows` must be slices of `text`, in order.
fn read_json_lines(
    text: &str,
    rows: Vec<&str>,
    columns: &mut Columns,
    on_record: OnRecord<'_>,
) -> Result<()> {
    let mut line = 1;
    let mut previous_offset = 0;
    for row in rows {
        let offset = offset_in(text.as_bytes(), row.as_bytes());
        line += count_line_breaks(&text.as_bytes()[previous_offset..offset]);
        previous_offset = offset;

        // Files that were joined together can have a byte order mark in the middle.
        let row = row.trim_start_matches('\u{feff}');
        on_record(parse_record(line, row, columns)?)?;
    }
    Ok(())
}

fn parse_record(number: i64, text: &str, columns: &mut Columns) -> Result<Record> {
    let mut record = Record::new(number);
    let Ok(Members::<Value>(members)) = serde_json::from_str(text) else {
        record.reject("", RowProblem::RowNotObject);
        return Ok(record);
    };

    let mut ignored = Vec::new();
    for (name, value) in members {
        for (heading, value) in flatten(name, value, columns) {
            let Some(field) = columns.register(&heading)? else {
                if let Value::String(text) = value {
                    ignored.push((heading, text));
                }
                continue;
            };
            if field.contains('\0') || find_nul(&value).is_some() {
                record.reject(&field, FieldProblem::NulCharacter);
            } else {
                record.insert(&field, value);
            }
        }
    }

    // This check depends on which fields the file has, so it follows all of the row's headings.
    for (heading, text) in ignored {
        columns.check_ignored_value(&heading, &text)?;
    }
    Ok(record)
}

/// Turns `"admin": {"email": ...}` into `"admin.email": ...`. Object fields such as `metadata` stay
/// as they are.
fn flatten(name: String, value: Value, columns: &Columns) -> Vec<(String, Value)> {
    match value {
        Value::Object(parts) if !columns.is_object(&name) => {
            parts.into_iter().map(|(part, value)| (format!("{name}.{part}"), value)).collect()
        }
        value => vec![(name, value)],
    }
}
