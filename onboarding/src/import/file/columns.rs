//! Matches the headings in a file (such as "E-mail address") to fields (such as `email`).

use std::collections::HashMap;

use foundation::validation::{FileProblem, Limit};
use foundation::{Result, text};

use super::cells::normalize;
use super::{FileSummary, MAX_HEADING_LENGTH, invalid_file};

const MAX_HEADINGS: usize = 500;

/// Fields that must not be ignored by accident, with the prefixes by which their values can be
/// recognised. Without them, a customer would be billed twice or a user would lose their password.
const RECOGNISABLE_FIELDS: [(&str, &[&str]); 3] = [
    ("stripe_customer", &["cus_"]),
    ("stripe_subscription", &["sub_"]),
    (
        "password_hash",
        &["$2a$", "$2b$", "$2y$", "$argon2", "$pbkdf2", "pbkdf2_sha256$", "pbkdf2:sha256:"],
    ),
];

/// The fields that a file can have, and the headings that have been found in it so far.
pub struct Columns {
    /// The field for each normalized heading.
    field_by_alias: HashMap<String, String>,
    pub(super) required: &'static [&'static str],
    /// The fields that hold an object, whose parts may be columns such as `metadata.region`.
    object_fields: &'static [&'static str],
    /// Each heading that the file has used, with its field, or `None` if it is ignored.
    registered: HashMap<String, Option<String>>,
    pub(super) summary: FileSummary,
}

impl Columns {
    /// `fields` pairs each field's name with its aliases, which are separated by spaces.
    pub fn new(
        fields: &[(&str, &str)],
        required: &'static [&'static str],
        object_fields: &'static [&'static str],
    ) -> Self {
        let mut field_by_alias = HashMap::new();
        for &(field, aliases) in fields {
            for alias in aliases.split_whitespace().chain([field]) {
                field_by_alias.insert(normalize(alias), field.to_owned());
            }
        }
        Self {
            field_by_alias,
            required,
            object_fields,
            registered: HashMap::new(),
            summary: FileSummary::default(),
        }
    }

    /// Accepts these parts of `object` without a prefix: `department` for `attributes.department`.
    pub fn with_keys<'a>(mut self, object: &str, keys: impl Iterator<Item = &'a str>) -> Self {
        for key in keys {
            self.field_by_alias.entry(normalize(key)).or_insert(format!("{object}.{key}"));
        }
        self
    }

    /// The field that a heading stands for, if any.
    pub(super) fn field_for(&self, heading: &str) -> Option<String> {
        if let Some(part) = self.object_part_for(heading) {
            return Some(part);
        }
        if let Some(field) = self.field_by_alias.get(&normalize(heading)) {
            return Some(field.clone());
        }
        // A heading may end in a remark, as in "Email (required)".
        let without_remark = heading.split(['(', '[']).next().unwrap_or_default();
        self.field_by_alias.get(&normalize(without_remark)).cloned()
    }

    /// The field for a heading such as `Metadata.region`.
    fn object_part_for(&self, heading: &str) -> Option<String> {
        let (object, key) = heading.trim().split_once('.')?;
        let object = self.field_by_alias.get(&normalize(object))?;
        if !self.object_fields.contains(&object.as_str()) {
            return None;
        }
        // A key keeps its case, unless the whole heading is in capitals.
        if heading.contains(char::is_lowercase) {
            Some(format!("{object}.{key}"))
        } else {
            Some(format!("{object}.{}", key.to_lowercase()))
        }
    }

    pub(super) fn has_all_required(&self, fields: &[String]) -> bool {
        self.required.iter().all(|required| fields.iter().any(|field| field == required))
    }

    /// Whether the heading stands for a required field.
    pub(super) fn is_required(&self, heading: &str) -> bool {
        self.field_for(heading).is_some_and(|field| self.required.contains(&field.as_str()))
    }

    /// Whether the heading stands for an object field, or for a part of one.
    pub(super) fn is_object(&self, heading: &str) -> bool {
        let Some(field) = self.field_for(heading) else { return false };
        self.object_fields.iter().any(|object| field.starts_with(object))
    }

    /// Rejects the file if a value in an ignored column looks like a Stripe id or a password hash,
    /// and the file has no proper column for that.
    pub(super) fn check_ignored_value(&self, heading: &str, value: &str) -> Result<()> {
        for (field, prefixes) in RECOGNISABLE_FIELDS {
            if prefixes.iter().any(|prefix| value.trim_start().starts_with(prefix))
                && self.field_for(field).is_some()
                && !self.summary.columns.contains_key(field)
            {
                let heading = text::clip(heading, MAX_HEADING_LENGTH);
                return Err(invalid_file(FileProblem::MisnamedColumn {
                    heading,
                    field: field.to_owned(),
                }));
            }
        }
        Ok(())
    }

    /// Adds a heading of the file to the summary. Returns its field, or `None` if it is ignored.
    ///
    /// A heading that looks like a misspelled field is an error, since its data would be lost.
    pub(super) fn register(&mut self, heading: &str) -> Result<Option<String>> {
        if let Some(field) = self.registered.get(heading) {
            return Ok(field.clone());
        }
        if self.registered.len() >= MAX_HEADINGS {
            return Err(invalid_file(FileProblem::TooLarge(Limit::Columns(MAX_HEADINGS))));
        }

        let field = self.field_for(heading);
        let label = text::clip(heading.trim(), MAX_HEADING_LENGTH);
        if let Some(field) = &field {
            self.summary.columns.entry(text::clip(field, MAX_HEADING_LENGTH)).or_insert(label);
        } else if let Some(intended) = self.similar_field(heading) {
            return Err(invalid_file(FileProblem::MisspelledColumn {
                heading: label,
                field: intended.clone(),
            }));
        } else if !label.is_empty() {
            self.summary.ignored_columns.insert(label);
        }
        self.registered.insert(heading.to_owned(), field.clone());
        Ok(field)
    }

    /// A field whose name differs from `heading` by only a typo or two.
    fn similar_field(&self, heading: &str) -> Option<&String> {
        let heading = normalize(heading);
        // No field is nearly this long, and the edit distance is costly on long text.
        if heading.len() >= 100 {
            return None;
        }
        let is_similar = |field: &&String| {
            let field = normalize(field);
            let allowed_typos = match field.len() {
                0..5 => 0,
                5..10 => 1,
                _ => 2,
            };
            strsim::osa_distance(&field, &heading) <= allowed_typos
        };
        // `min` makes the choice independent of the map's order.
        self.field_by_alias.values().filter(is_similar).min()
    }
}
