//! The fields of a form or a query string. An empty field counts as absent.

use std::collections::BTreeMap;

use axum::http::Uri;
use foundation::http::parse_form;
use foundation::{Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Values(BTreeMap<String, String>);

impl Values {
    pub fn of(uri: &Uri) -> Result<Self> {
        parse_form(uri.query().unwrap_or_default().as_bytes())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.trim().is_empty())
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn owned(&self, name: &str) -> Option<String> {
        self.get(name).map(|value| value.trim().to_owned())
    }

    /// The filled lines of a text area.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let lines = self.text(name).lines().map(str::trim);
        lines.filter(|line| !line.is_empty()).map(str::to_owned).collect()
    }

    /// An id, a choice or a duration.
    pub fn parse<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.owned(name).map(|text| serde_json::from_value(text.into())).transpose();
        parsed.map_err(|why| Error::invalid(name, why.to_string()))
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.get(name).map(|text| text.trim().parse()).transpose();
        parsed.map_err(|_| Error::invalid(name, "must be a whole number"))
    }

    /// The row that a button belongs to.
    pub fn id<T: std::str::FromStr>(&self) -> Result<T> {
        self.text("id").parse().map_err(|_| Error::not_found("entry"))
    }

    /// A copy with one field changed. An empty value removes it.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut copy = self.clone();
        copy.0.insert(name.to_owned(), value.to_owned());
        copy.0.retain(|_, value| !value.is_empty());
        copy
    }

    pub fn encode(&self) -> String {
        serde_urlencoded::to_string(&self.0).unwrap_or_default()
    }
}
