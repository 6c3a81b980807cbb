//! Applies `TENANTRY_SECTION__KEY` environment variables on top of the parsed config file.

use std::borrow::Cow;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// The environment variables that override config keys.
///
/// The TOML library reports an error by its byte position in the file. So each variable gets a
/// made-up position past the end of the file, from which an error message can find its name.
pub struct Overrides<'a> {
    variables: Vec<Variable<'a>>,
    first_position: usize,
}

struct Variable<'a> {
    name: &'a str,
    /// The path of the config key, such as `["server", "listen"]`.
    key_path: Vec<String>,
    value: &'a str,
    /// Whether the value is read as a plain string instead of as TOML.
    is_text: bool,
}

impl<'a> Overrides<'a> {
    pub fn new(environment: &'a [(String, String)], file_length: usize) -> Self {
        let mut variables = Vec::new();
        for (name, value) in environment {
            // Without `__`, the variable is an option such as `TENANTRY_LOG`, not a config key.
            if let Some(key) = name.strip_prefix("TENANTRY_")
                && key.contains("__")
            {
                let key_path = key.split("__").map(str::to_lowercase).collect();
                let is_text = DeValue::parse(value).is_err();
                variables.push(Variable { name, key_path, value, is_text });
            }
        }
        Self { variables, first_position: file_length + 1 }
    }

    pub fn apply(&self, table: &mut DeTable<'a>) {
        for (index, variable) in self.variables.iter().enumerate() {
            let value = match DeValue::parse(variable.value) {
                Ok(parsed) if !variable.is_text => parsed.into_inner(),
                _ => DeValue::String(variable.value.into()),
            };
            insert(table, &variable.key_path, value, self.first_position + index);
        }
    }

    /// Returns the name of the variable at `position`, or `None` for a position inside the file.
    pub fn name_at(&self, position: usize) -> Option<&str> {
        let index = position.checked_sub(self.first_position)?;
        Some(self.variables.get(index)?.name)
    }

    /// Reads the variable at `position` as a plain string from now on. Returns whether that changed
    /// anything: `false` if there is no such variable, or if it was read as a string already.
    pub fn read_as_text(&mut self, position: usize) -> bool {
        let index = position.checked_sub(self.first_position);
        let Some(variable) = index.and_then(|index| self.variables.get_mut(index)) else {
            return false;
        };
        let was_toml = !variable.is_text;
        variable.is_text = true;
        was_toml
    }
}

/// Sets the key at `key_path`, and creates the tables above it that are missing.
fn insert<'a>(table: &mut DeTable<'a>, key_path: &[String], value: DeValue<'a>, position: usize) {
    let Some((key, rest)) = key_path.split_first() else { return };

    // A variable's name has no hyphens and no mixed case, so `PRO_PLUS` must match `Pro-Plus`.
    let existing_name = table
        .keys()
        .find(|name| name.to_string().to_lowercase().replace('-', "_") == *key)
        .cloned();
    let existing_value = existing_name.as_ref().and_then(|name| table.remove(name));

    let mut span = position..position;
    let new_value = if rest.is_empty() {
        value
    } else {
        // A table that the file defines keeps its position, so its other errors name the file.
        if let Some(name) = &existing_name {
            span = name.span();
        }
        let mut nested = match existing_value.map(Spanned::into_inner) {
            Some(DeValue::Table(nested)) => nested,
            _ => DeTable::new(),
        };
        insert(&mut nested, rest, value, position);
        DeValue::Table(nested)
    };

    let name = match existing_name {
        Some(name) => name.into_inner(),
        None => Cow::Owned(key.clone()),
    };
    table.insert(Spanned::new(span.clone(), name), Spanned::new(span, new_value));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::Deserialize;
    use serde_json::{Value, json};

    use super::*;

    const FILE: &str = "[tiers.Pro-Plus]\nname = 'kept'\nprice = 1\n[server]\nlisten = 'kept'\n";

    fn apply_to_file(overrides: &Overrides<'_>) -> Value {
        let mut table = DeTable::parse(FILE).unwrap();
        overrides.apply(table.get_mut());
        Value::deserialize(toml::de::Deserializer::from(table)).unwrap()
    }

    proptest! {
        #[test]
        fn a_variable_read_as_text_sets_only_its_own_key(
            value in r#"\PC*|[0-9]{1,30}|true|\[1, 2\]|"a"|1\n\[server\]\nlisten = 2"#,
        ) {
            let environment = [("TENANTRY_TIERS__PRO_PLUS__PRICE".to_owned(), value.clone())];
            let mut overrides = Overrides::new(&environment, FILE.len());
            prop_assert_eq!(overrides.name_at(FILE.len() + 1), Some(environment[0].0.as_str()));
            overrides.read_as_text(FILE.len() + 1);
            let tiers = json!({"Pro-Plus": {"name": "kept", "price": value}});
            let expected = json!({"tiers": tiers, "server": {"listen": "kept"}});
            prop_assert_eq!(apply_to_file(&overrides), expected);
        }

        #[test]
        fn a_variable_sets_the_key_that_its_name_spells(
            keys in prop::collection::vec("[A-Z]{1,3}", 2..5),
            number: i64,
        ) {
            let environment = [(format!("TENANTRY_{}", keys.join("__")), number.to_string())];
            let config = apply_to_file(&Overrides::new(&environment, FILE.len()));
            let pointer = format!("/{}", keys.join("/").to_lowercase());
            prop_assert_eq!(config.pointer(&pointer), Some(&json!(number)));
            prop_assert_eq!(&config["server"]["listen"], "kept");
        }
    }
}
