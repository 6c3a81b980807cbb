//! The fields of a posted form or of a query string. A blank field counts as absent.

use std::collections::BTreeMap;
use std::str::FromStr;

use axum::http::Uri;
use foundation::config::Span;
use foundation::http::parse_form;
use foundation::{Error, FieldProblem, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FormValues(BTreeMap<String, String>);

impl FormValues {
    pub fn from_query(uri: &Uri) -> Result<Self> {
        parse_form(uri.query().unwrap_or_default().as_bytes())
    }

    /// The value as it was typed, unless it is absent or blank.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.trim().is_empty())
    }

    /// Whether the field is filled in or, for a checkbox, checked.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The value as it was typed, or an empty string if it is absent.
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn trimmed(&self, name: &str) -> Option<String> {
        self.get(name).map(|value| value.trim().to_owned())
    }

    /// The lines of a text area, trimmed, and without the blank ones.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let lines = self.text(name).lines().map(str::trim);
        lines.filter(|line| !line.is_empty()).map(str::to_owned).collect()
    }

    /// Parses the chosen option of a `<select>`. The page offers only valid options, so the error
    /// needs no translation.
    pub fn choice<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Some(text) = self.trimmed(name) else { return Ok(None) };
        serde_json::from_value(text.into())
            .map_err(|error| Error::invalid(name, FieldProblem::other(error.to_string())))
    }

    pub fn duration(&self, name: &str) -> Result<Option<Span>> {
        let parsed = self.trimmed(name).map(Span::try_from).transpose();
        parsed.map_err(|problem| Error::invalid(name, problem))
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.get(name).map(|text| text.trim().parse()).transpose();
        parsed.map_err(|_| Error::invalid(name, FieldProblem::NotWholeNumber))
    }

    /// Parses the `id` that a button posts, which names the row that the button is in.
    pub fn id<T: FromStr>(&self) -> Result<T> {
        self.text("id").parse().map_err(|_| Error::not_found("entry"))
    }

    /// A copy in which one field has another value. Empty fields are left out.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut copy = self.clone();
        copy.0.insert(name.to_owned(), value.to_owned());
        copy.0.retain(|_, value| !value.is_empty());
        copy
    }

    pub fn without(&self, name: &str) -> Self {
        self.with(name, "")
    }

    /// Encodes the fields as a query string.
    pub fn encode(&self) -> String {
        serde_urlencoded::to_string(&self.0).unwrap_or_default()
    }
}
