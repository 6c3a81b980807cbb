//! Pairs problems with the fields that have them, and collects them for one response.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::FieldProblem;
use crate::i18n::{Locale, Message, Translate};
use crate::{Error, Result};

/// A field of a request, and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredField", into = "StoredField")]
pub struct InvalidField {
    /// The field's path, such as `admin.email`.
    pub field: String,
    pub problem: FieldProblem,
}

impl InvalidField {
    pub fn new(field: impl Into<String>, problem: impl Into<FieldProblem>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }
}

impl fmt::Display for InvalidField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.problem)
    }
}

/// One text for a page that cannot show each problem beside its field.
impl Translate for [InvalidField] {
    fn translate(&self, locale: Locale) -> String {
        let describe = |invalid: &InvalidField| match &invalid.problem {
            // Its translation would repeat the introduction that is added below.
            FieldProblem::Other(_) => invalid.to_string(),
            problem => format!("{}: {}", invalid.field, locale.t(problem)),
        };
        let descriptions: Vec<_> = self.iter().map(describe).collect();
        locale.t(Message::why_other(descriptions.join("; ")))
    }
}

/// An [`InvalidField`] as an import stores it. Format version 1 stored no `problem`.
#[derive(Serialize, Deserialize)]
struct StoredField {
    field: String,
    message: String,
    problem: Option<FieldProblem>,
}

impl From<InvalidField> for StoredField {
    fn from(InvalidField { field, problem }: InvalidField) -> Self {
        Self { field, message: problem.to_string(), problem: Some(problem) }
    }
}

impl From<StoredField> for InvalidField {
    fn from(StoredField { field, message, problem }: StoredField) -> Self {
        Self { field, problem: problem.unwrap_or(FieldProblem::Other(message)) }
    }
}

/// What is wrong with one field of a request.
// This is the form of an `InvalidField` in the API's responses.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FieldError {
    /// The field's path, such as `admin.email`.
    pub field: String,
    pub message: String,
}

impl From<&InvalidField> for FieldError {
    fn from(invalid: &InvalidField) -> Self {
        Self { field: invalid.field.clone(), message: invalid.problem.to_string() }
    }
}

/// Collects the invalid fields of a request, so that one response can name them all.
#[derive(Default)]
pub struct Invalid(Vec<InvalidField>);

impl Invalid {
    pub fn add(&mut self, field: impl Into<String>, problem: impl Into<FieldProblem>) {
        self.0.push(InvalidField::new(field, problem));
    }

    /// Returns the value that a validator accepted. If the validator found a problem, this records
    /// the problem and returns `None`.
    pub fn check<T>(
        &mut self,
        field: &str,
        validated: Result<T, impl Into<FieldProblem>>,
    ) -> Option<T> {
        validated.map_err(|problem| self.add(field, problem)).ok()
    }

    /// Like [`Self::check`], for a field that may be absent.
    pub fn optional<T>(
        &mut self,
        field: &str,
        validated: Option<Result<T, impl Into<FieldProblem>>>,
    ) -> Option<T> {
        self.check(field, validated?)
    }

    /// Returns `value`, which the caller built from the checked fields, or an error that lists
    /// every problem recorded.
    pub fn finish<T>(self, value: Option<T>) -> Result<T> {
        match value {
            Some(value) if self.0.is_empty() => Ok(value),
            _ => Err(Error::from_invalid_fields(self.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_stored_without_a_typed_problem_still_loads() {
        let stored = json!({"field": "email", "message": "is required"});
        let loaded: InvalidField = serde_json::from_value(stored).unwrap();
        assert_eq!(loaded, InvalidField::new("email", FieldProblem::other("is required")));
    }

    #[test]
    fn a_stored_field_keeps_its_english_text_beside_the_typed_problem() {
        let invalid = InvalidField::new("email", FieldProblem::Required);
        let stored = serde_json::to_value(&invalid).unwrap();
        assert_eq!(stored["message"], "is required");
        assert_eq!(serde_json::from_value::<InvalidField>(stored).unwrap(), invalid);
    }
}
