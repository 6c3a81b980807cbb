//! Which field a heading stands for.

use std::collections::HashMap;

use foundation::{Result, text};

use super::cells::fold;
use super::{Reading, unreadable};

const MAX_HEADINGS: usize = 500;

pub struct Columns {
    /// By folded spelling.
    fields: HashMap<String, String>,
    pub(super) required: &'static [&'static str],
    /// The fields that hold an object, whose parts may be columns such as `metadata.region`.
    objects: &'static [&'static str],
    met: HashMap<String, Option<String>>,
    pub(super) reading: Reading,
}

impl Columns {
    /// `fields` has each field with its other spellings, folded.
    pub fn new(
        fields: &[(&str, &str)],
        required: &'static [&'static str],
        objects: &'static [&'static str],
    ) -> Self {
        let spellings = fields.iter().flat_map(|(field, others)| {
            others
                .split_whitespace()
                .chain([*field])
                .map(|spelling| (fold(spelling), (*field).to_owned()))
        });
        Self {
            fields: spellings.collect(),
            required,
            objects,
            met: HashMap::new(),
            reading: Reading::default(),
        }
    }

    /// Lets these parts of `object` be columns under their own names.
    pub fn with_keys<'a>(mut self, object: &str, keys: impl Iterator<Item = &'a str>) -> Self {
        for key in keys {
            self.fields.entry(fold(key)).or_insert(format!("{object}.{key}"));
        }
        self
    }

    pub(super) fn find(&self, heading: &str) -> Option<String> {
        let part = heading.trim().split_once('.').and_then(|(object, rest)| {
            let object =
                self.fields.get(&fold(object)).filter(|o| self.objects.contains(&o.as_str()))?;
            let is_shouted = !heading.contains(char::is_lowercase);
            Some(format!("{object}.{}", if is_shouted { rest.to_lowercase() } else { rest.into() }))
        });
        // As in `Email (required)`.
        let bare = heading.split(['(', '[']).next().unwrap_or_default();
        part.or_else(|| self.fields.get(&fold(heading)).or(self.fields.get(&fold(bare))).cloned())
    }

    pub(super) fn are_enough(&self, fields: &[String]) -> bool {
        self.required.iter().all(|name| fields.iter().any(|field| field == name))
    }

    pub(super) fn holds_object(&self, field: &str) -> bool {
        self.objects.iter().any(|object| field.starts_with(object))
    }

    /// Ignoring such a value would bill a customer twice, or lose a password.
    pub(super) fn check_ignored(&self, heading: &str, value: &str) -> Result<()> {
        let signs = [
            ("stripe_customer", &["cus_"][..]),
            ("stripe_subscription", &["sub_"]),
            (
                "password_hash",
                &["$2a$", "$2b$", "$2y$", "$argon2", "$pbkdf2", "pbkdf2_sha256$", "pbkdf2:sha256:"],
            ),
        ];
        for (field, starts) in signs {
            if starts.iter().any(|start| value.trim_start().starts_with(start))
                && self.find(field).is_some()
                && !self.reading.columns.contains_key(field)
            {
                let shown = text::clip(heading, 200);
                return Err(unreadable(format!(
                    "has a column \"{shown}\" that looks like {field}: call it that, or remove it"
                )));
            }
        }
        Ok(())
    }

    /// Notes the heading. One that is nearly ours is refused, since ignoring it would lose its
    /// data.
    pub(super) fn meet(&mut self, heading: &str) -> Result<Option<String>> {
        if let Some(known) = self.met.get(heading) {
            return Ok(known.clone());
        } else if self.met.len() >= MAX_HEADINGS {
            return Err(unreadable(format!("must have at most {MAX_HEADINGS} columns")));
        }
        let (field, folded) = (self.find(heading), fold(heading));
        let shown = text::clip(heading.trim(), 200);
        if let Some(field) = &field {
            self.reading.columns.entry(text::clip(field, 200)).or_insert(shown);
        } else {
            let is_near = |field: &&String| {
                let own = fold(field);
                let slips = if own.len() >= 10 { 2 } else { usize::from(own.len() >= 5) };
                folded.len() < 100 && strsim::osa_distance(&own, &folded) <= slips
            };
            if let Some(meant) = self.fields.values().filter(is_near).min() {
                return Err(unreadable(format!(
                    "has a column \"{shown}\": call it {meant}, or something unlike it to have it \
                     ignored"
                )));
            }
            self.reading.ignored_columns.extend((!shown.is_empty()).then_some(shown));
        }
        self.met.insert(heading.to_owned(), field.clone());
        Ok(field)
    }
}
