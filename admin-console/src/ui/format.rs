//! Formats times, numbers, identifiers and JSON values for pages.

use std::fmt::Display;

use askama::Template;
use askama::filters::HtmlSafe;
use foundation::DateTime;
use serde_json::Value;

/// A time in UTC, with the exact instant as its tooltip.
#[derive(Template)]
#[template(
    ext = "html",
    source = r#"<time datetime="{{ time.to_rfc3339() }}" title="{{ time }}">
    {{- time.format(format) }}</time>"#
)]
pub struct Timestamp {
    time: DateTime,
    format: &'static str,
}

impl Timestamp {
    pub(super) fn with_format(self, format: &'static str) -> Self {
        Self { format, ..self }
    }
}

impl HtmlSafe for Timestamp {}

/// Formats a time in English, to the precision of a day, a minute or a second. Translated pages
/// call the methods of the same names on `PageContext`.
pub trait FormatTime {
    fn day(&self) -> Timestamp;
    fn minute(&self) -> Timestamp;
    fn second(&self) -> Timestamp;
}

impl FormatTime for DateTime {
    fn day(&self) -> Timestamp {
        Timestamp { time: *self, format: "%-d %b %Y" }
    }

    fn minute(&self) -> Timestamp {
        Timestamp { time: *self, format: "%-d %b %Y, %H:%M UTC" }
    }

    fn second(&self) -> Timestamp {
        Timestamp { time: *self, format: "%-d %b, %H:%M:%S" }
    }
}

/// Turns an identifier into words: `tenant.metadata_changed` becomes "Tenant metadata changed".
pub fn humanize(identifier: &str) -> String {
    let mut words = identifier.replace("sign_in", "sign-in").replace(['.', '_'], " ");
    if let Some(first_letter) = words.get_mut(..1) {
        first_letter.make_ascii_uppercase();
    }
    words
}

/// Writes a JSON value without quotes and brackets. Null fields are left out.
pub fn json_as_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(json_as_text).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => {
            let pairs: Vec<_> = fields
                .iter()
                .filter(|(_, value)| !value.is_null())
                .map(|(name, value)| format!("{name}: {}", json_as_text(value)))
                .collect();
            pairs.join(", ")
        }
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}

/// Separates a number's thousands with narrow spaces. In some languages a comma or a full stop
/// would be read as the decimal mark.
pub fn group_digits(count: impl Display) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join("\u{202f}")
}

pub fn capitalise(text: &str) -> String {
    let mut letters = text.chars();
    match letters.next() {
        Some(first) => first.to_uppercase().chain(letters).collect(),
        None => String::new(),
    }
}
