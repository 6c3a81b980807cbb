//! Validates a parsed config, and collects all of its problems so that they are reported together.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use axum::http::{HeaderName, HeaderValue};
use url::Url;

use super::{Secret, Source};
use crate::FieldProblem;

/// Passed to each section's `check` method, which uses it to resolve relative paths, load secrets
/// and report problems.
pub struct Checker {
    /// The config file's folder, which relative paths start from.
    folder: PathBuf,
    /// Each problem's key, such as `database.url`, and its message.
    pub problems: Vec<(String, String)>,
}

impl Checker {
    pub fn new(config_folder: &Path) -> Self {
        Self { folder: config_folder.to_owned(), problems: Vec::new() }
    }

    /// The config file's folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Reports a problem with the value of `key`.
    pub fn problem(&mut self, key: impl Into<String>, message: impl Into<String>) {
        self.problems.push((key.into(), message.into()));
    }

    /// Resolves a relative path against the config file's folder.
    pub fn path(&self, path: &mut PathBuf) {
        *path = self.folder.join(&path).components().collect();
    }

    /// Loads a secret from its environment variable or file, and returns its value.
    ///
    /// Returns `None` if the secret is not set. If it is empty or cannot be loaded, also reports a
    /// problem.
    pub fn secret<'a>(&mut self, key: &str, secret: Option<&'a mut Secret>) -> Option<&'a str> {
        let secret = secret?;
        match self.load(secret) {
            Ok(value) if value.is_empty() => self.problem(key, "must not be empty"),
            Ok(value) => secret.value = value,
            Err(message) => self.problem(key, message),
        }
        Some(secret.expose()).filter(|value| !value.is_empty())
    }

    fn load(&self, secret: &Secret) -> Result<String, String> {
        match secret.source.clone() {
            None => Ok(secret.value.clone()),
            Some(Source::Env(name)) => std::env::var(&name)
                .map_err(|_| format!("the environment variable {name} is not set")),
            Some(Source::File(mut path)) => {
                self.path(&mut path);
                let text = std::fs::read_to_string(&path)
                    .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
                // Editors may add a byte-order mark at the start, and a line break at the end.
                Ok(text.trim_start_matches('\u{feff}').trim_end().to_owned())
            }
        }
    }

    /// Loads a secret, and checks that it is an HTTP or HTTPS URL.
    pub fn url(&mut self, key: &str, secret: Option<&mut Secret>) {
        let Some(text) = self.secret(key, secret) else { return };
        let is_http = Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        if !is_http {
            self.problem(key, "must be an http or https URL");
        }
    }

    /// Loads the values of HTTP headers, and checks that each header can be sent.
    pub fn headers(&mut self, key: &str, headers: &mut BTreeMap<String, Secret>) {
        for (name, secret) in headers {
            let key = format!("{key}.{name}");
            let value = self.secret(&key, Some(secret));
            let has_invalid_name = name.parse::<HeaderName>().is_err();
            let has_invalid_value =
                value.is_some_and(|value| HeaderValue::from_str(value).is_err());
            if has_invalid_name || has_invalid_value {
                self.problem(key, "cannot be sent as an HTTP header");
            }
        }
    }

    /// Reports a problem unless `name` passes [`check_name`].
    pub fn name(&mut self, section: &str, name: &str) {
        if let Err(problem) = check_name(name) {
            self.problem(format!("{section}.{name}"), problem);
        }
    }
}

/// Checks the name of a tier, resource or client. Such names appear in URLs, file names and tokens.
pub fn check_name(name: &str) -> Result<(), FieldProblem> {
    let is_valid = name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
    if is_valid { Ok(()) } else { Err(FieldProblem::NotIdentifier) }
}
