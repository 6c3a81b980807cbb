//! A row's values, and the ways in which people write them.

use std::collections::BTreeMap;

use foundation::i18n::Locale;
use foundation::{FieldError, Invalid};
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 16;

pub struct Record {
    pub number: i64,
    /// Why its values cannot be trusted to be in the right columns.
    pub fault: Option<FieldError>,
    values: BTreeMap<String, Value>,
}

/// Letters and digits alone, in lower case and without accents.
pub fn fold(text: &str) -> String {
    deunicode::deunicode(text)
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .collect::<String>()
        .to_ascii_lowercase()
}

impl Record {
    pub(super) fn at(number: i64) -> Self {
        Self { number, fault: None, values: BTreeMap::new() }
    }

    pub(super) fn refuse(&mut self, field: &str, message: &str) {
        self.fault
            .get_or_insert(FieldError { field: field.to_owned(), message: message.to_owned() });
    }

    pub(super) fn put(&mut self, field: &str, value: Value) {
        let value = value.as_str().map(|text| text.trim().into()).unwrap_or(value);
        if !value.is_null() && value != "" && self.values.insert(field.to_owned(), value).is_some()
        {
            self.refuse(field, "must be given only once");
        }
    }

    /// Databases write `NULL` or `\N` for nothing, and `'` keeps a spreadsheet from seeing a
    /// formula.
    pub(super) fn put_text(&mut self, field: &str, cell: &str) {
        let cell = cell.trim();
        let cell = cell
            .strip_prefix('\'')
            .filter(|rest| rest.starts_with(['=', '+', '-', '@']))
            .unwrap_or(cell);
        if !["NULL", "null", "\\N", "N/A"].contains(&cell) {
            self.put(field, cell.into());
        }
    }

    pub fn take(&mut self, field: &str) -> Option<Value> {
        self.values.remove(field)
    }

    pub fn text(&mut self, field: &str, invalid: &mut Invalid) -> Option<String> {
        invalid.optional(field, self.take(field).map(text))
    }

    pub fn parsed<T>(
        &mut self,
        field: &str,
        invalid: &mut Invalid,
        parse: impl Fn(String) -> Result<T, String>,
    ) -> Option<T> {
        let parsed = self.text(field, invalid).map(parse);
        invalid.optional(field, parsed)
    }

    /// A column of JSON, with the columns that name its parts.
    pub fn object(&mut self, field: &str, invalid: &mut Invalid) -> Map<String, Value> {
        let as_object = |value| match value {
            Value::String(text) => {
                serde_json::from_str(&text).ok().filter(|v| foundation::http::find_nul(v).is_none())
            }
            other => Some(other),
        };
        let whole = self.take(field).map(|value| as_object(value).filter(Value::is_object));
        let whole = invalid
            .optional(field, whole.map(|whole| whole.ok_or("must be a JSON object".to_owned())));
        let (mut whole, start) = (whole.unwrap_or_default(), format!("{field}."));
        for (name, value) in self.values.extract_if(.., |name, _| name.starts_with(&start)) {
            let mut steps = name[start.len()..].splitn(MAX_DEPTH, '.');
            match steps.try_fold(&mut whole, |at, step| {
                (at.is_object() || at.is_null()).then(|| &mut at[step])
            }) {
                Some(slot @ Value::Null) => *slot = value,
                _ => invalid.add(name, "must be given only once"),
            }
        }
        if let Value::Object(whole) = whole { whole } else { Map::new() }
    }

    /// Whether any of the columns about its status says so.
    pub fn is_switched_off(&mut self, invalid: &mut Invalid) -> bool {
        let status = |text: String| match fold(&text).as_str() {
            "active" | "enabled" | "invited" | "pending" | "staged" | "provisioned" | "activo" => {
                Ok(false)
            }
            "disabled" | "inactive" | "suspended" | "deactivated" | "deprovisioned" | "blocked"
            | "inactivo" => Ok(true),
            _ => Err("must be one of: active, disabled, suspended".to_owned()),
        };
        let by_status = self.parsed("status", invalid, status);
        let by_active = self.parsed("active", invalid, flag).map(|active| !active);
        let by_others =
            ["disabled", "locked", "deleted"].map(|name| self.parsed(name, invalid, flag));
        [by_status, by_active].iter().chain(&by_others).any(|says| *says == Some(true))
    }
}

fn text(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("has a character that was lost before the file was saved".to_owned())
        }
        Value::String(text) => Ok(text),
        Value::Array(mut one) if one.len() <= 1 => one.pop().map_or(Ok(String::new()), text),
        Value::Array(_) | Value::Object(_) => Err("must be one text".to_owned()),
        other => Ok(other.to_string()),
    }
}

pub fn flag(text: String) -> Result<bool, String> {
    match fold(&text).as_str() {
        "true" | "yes" | "y" | "t" | "1" | "x" | "si" | "verdadero" | "wahr" | "vrai" => Ok(true),
        "false" | "no" | "n" | "f" | "0" | "falso" | "falsch" | "faux" => Ok(false),
        _ => Err("must be one of: true, false".to_owned()),
    }
}

/// A language that we do not have gets English.
pub fn locale(text: String) -> Result<Locale, String> {
    let is_spanish = ["spanish", "espanol"].contains(&fold(&text).as_str());
    Ok(if is_spanish {
        Locale::Spanish
    } else {
        Locale::negotiate(&text.replace('_', "-")).unwrap_or_default()
    })
}

/// A JSON array, or names between `;`, `|` or line breaks, or failing those between commas.
pub fn list(value: Value) -> Result<Vec<String>, String> {
    const SEPARATORS: &[char] = &[';', '|', '\r', '\n'];
    let names = match value {
        Value::Array(items) => items.into_iter().map(text).collect::<Result<_, _>>()?,
        other => match text(other)? {
            json if json.starts_with('[') && json.ends_with(']') || json.starts_with('{') => {
                serde_json::from_str(&json)
                    .map_err(|_| "must be names between semicolons, or a JSON array")?
            }
            names if names.to_ascii_lowercase().contains(",dc=") => {
                names.split(SEPARATORS).map(str::to_owned).collect()
            }
            names => {
                let separators = if names.contains(SEPARATORS) { SEPARATORS } else { &[','] };
                names.split(separators).map(str::to_owned).collect::<Vec<_>>()
            }
        },
    };
    Ok(names
        .into_iter()
        .filter(|name| !name.trim().is_empty())
        .map(|name| name.trim().to_owned())
        .collect())
}
