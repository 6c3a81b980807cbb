//! Loads the config, and reports each mistake with its line or its environment variable.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::ErrorKind;
use std::path::Path;

use foundation::config::Checker;
use foundation::text;
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

use super::Config;
use super::overrides::Overrides;

const MAX_BYTES: u64 = 4 * 1024 * 1024;

/// The sections that are left out when a node's config is compared with the one that bootstrap
/// recorded. They may differ between nodes, except `clients`, which has its own comparison.
const UNCOMPARED_SECTIONS: [&str; 7] =
    ["server", "database", "secrets", "rate_limits", "network", "tracing", "clients"];

/// Mistakes in the config or on the command line, one per line. The process exits with code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

impl Config {
    /// Reads the file at `path`, and applies the `TENANTRY_SECTION__KEY` entries of `environment`.
    pub fn load(path: &Path, environment: &[(String, String)]) -> Result<Self, ConfigError> {
        let text = read(path).map_err(|why| ConfigError(format!("{}: {why}", path.display())))?;
        let overrides = Overrides::new(environment, text.len());
        let mut source = Source { path, text: &text, overrides };
        let mut config = source.deserialize()?;

        let absolute_path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let mut checker = Checker::new(absolute_path.parent().unwrap_or(Path::new("/")));
        config.check(&mut checker);

        let table = source.parse()?;
        let mut mistakes = Vec::new();
        for (key, problem) in &checker.problems {
            let position = position_of(table.get_ref(), key);
            mistakes.push(source.with_location(position, format!("{key}: {problem}")));
        }
        if !mistakes.is_empty() {
            return Err(ConfigError(mistakes.join("\n")));
        }

        config.shared_sections = shared_sections(table);
        Ok(config)
    }
}

/// Returns the sections that all nodes must agree on. Each is JSON with sorted keys, so that
/// comments, spacing and the order of keys make no difference.
fn shared_sections(table: Spanned<DeTable<'_>>) -> BTreeMap<String, String> {
    let mut config = Value::deserialize(Deserializer::from(table)).unwrap_or_default();
    config.sort_all_objects();

    let mut shared = BTreeMap::new();
    for (name, section) in config.as_object().into_iter().flatten() {
        if !UNCOMPARED_SECTIONS.contains(&name.as_str()) {
            shared.insert(format!("[{name}]"), section.to_string());
        }
    }
    shared.insert("server.public_url".to_owned(), config["server"]["public_url"].to_string());
    shared
}

fn read(path: &Path) -> Result<String, String> {
    let explain = |error: std::io::Error| match error.kind() {
        ErrorKind::NotFound => {
            "no such file; run `tenantry init` to write one, or name one with --config".to_owned()
        }
        _ => error.to_string(),
    };
    if path.metadata().map_err(explain)?.len() > MAX_BYTES {
        return Err("is larger than the limit of 4 MiB".to_owned());
    }
    text::decode(&std::fs::read(path).map_err(explain)?)
}

/// The file's text and the environment variables that override it.
///
/// A "position" is a byte offset in the text. A position past the end of the text stands for an
/// environment variable; see [`Overrides`].
struct Source<'a> {
    path: &'a Path,
    text: &'a str,
    overrides: Overrides<'a>,
}

impl<'a> Source<'a> {
    /// Parses the TOML and applies the overrides.
    fn parse(&self) -> Result<Spanned<DeTable<'a>>, ConfigError> {
        let mut table = DeTable::parse(self.text).map_err(|error| {
            let position = error.span().map(|span| span.start);
            ConfigError(self.with_location(position, error.message()))
        })?;
        self.overrides.apply(table.get_mut());
        Ok(table)
    }

    /// A variable's value is first read as TOML. But `123456` may be meant as a string, so if the
    /// error comes from a variable, this tries again with that variable as plain text.
    fn deserialize(&mut self) -> Result<Config, ConfigError> {
        loop {
            let error = match serde_path_to_error::deserialize(Deserializer::from(self.parse()?)) {
                Ok(config) => return Ok(config),
                Err(error) => error,
            };
            let key = error.path().to_string();
            let variable_position = position_of(self.parse()?.get_ref(), &key)
                .filter(|position| *position > self.text.len());
            let position = variable_position.or(error.inner().span().map(|span| span.start));

            let can_retry = position.is_some_and(|position| self.overrides.read_as_text(position));
            if !can_retry {
                let problem = reword_serde_error(&key, error.inner().message());
                return Err(ConfigError(self.with_location(position, problem)));
            }
        }
    }

    /// Puts the variable's name, or the file and line number, before `problem`. The line itself is
    /// never quoted, because it may hold a secret.
    fn with_location(&self, position: Option<usize>, problem: impl Display) -> String {
        let path = self.path.display();
        if let Some(position) = position {
            if let Some(variable) = self.overrides.name_at(position) {
                return format!("{variable}: {problem}");
            }
            if let Some(text_before) = self.text.get(..position) {
                let line = text_before.matches('\n').count() + 1;
                return format!("{path}, line {line}: {problem}");
            }
        }
        format!("{path}: {problem}")
    }
}

/// Turns serde's "field" and "variant" messages into messages about config keys.
fn reword_serde_error(key: &str, message: &str) -> String {
    // serde puts names in backticks: first the name that it found, then the names that it expected.
    let mut names = message.split('`').skip(1).step_by(2);
    let found = names.next().unwrap_or_default();
    let expected: Vec<_> = names.collect();

    if message.starts_with("unknown field") {
        match text::nearest(found, expected) {
            Some(suggestion) => format!("unknown key `{key}`; did you mean `{suggestion}`?"),
            None => format!("unknown key `{key}`"),
        }
    } else if message.starts_with("missing field") {
        match format!("{key}.{found}").trim_start_matches('.') {
            "server" => "server.public_url is required".to_owned(),
            missing_key => format!("{missing_key} is required"),
        }
    } else if message.starts_with("unknown variant") {
        format!("{key}: `{found}` must be one of: {}", expected.join(", "))
    } else {
        format!("{key}: {message}")
    }
}

/// Finds the position of a dotted key such as `gateway.hosts[2].name`. If the key is not written
/// in the config, this returns the position of the closest table that would contain it.
fn position_of(table: &DeTable<'_>, key: &str) -> Option<usize> {
    let (segment, rest) = key.split_once('.').unwrap_or((key, ""));
    let (wanted_name, index) = segment.split_once('[').unwrap_or((segment, ""));
    let index = index.trim_end_matches(']').parse::<usize>().ok();

    let (name, value) = table.iter().find(|(name, _)| name.get_ref() == wanted_name)?;
    let array_item = index.and_then(|index| value.get_ref().as_array()?.get(index));
    let (value, own_position) = match array_item {
        Some(item) => (item, item.span().start),
        None => (value, name.span().start),
    };

    let nested_position = value.get_ref().as_table().and_then(|table| position_of(table, rest));
    Some(nested_position.unwrap_or(own_position))
}
