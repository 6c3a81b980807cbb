//! `TENANTRY_SECTION__KEY` variables, laid over the parsed file.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// Each variable is given a position past the file's end, by which an error finds its name.
pub struct Overrides<'a> {
    variables: Vec<Variable<'a>>,
    first_position: usize,
}

struct Variable<'a> {
    name: &'a str,
    keys: Vec<String>,
    value: &'a str,
    is_text: bool,
}

impl<'a> Overrides<'a> {
    pub fn new(environment: &'a [(String, String)], file_length: usize) -> Self {
        let variables = environment.iter().filter_map(|(name, value)| {
            let keys = name.strip_prefix("TENANTRY_").filter(|keys| keys.contains("__"))?;
            let keys = keys.split("__").map(str::to_lowercase).collect();
            Some(Variable { name, keys, value, is_text: DeValue::parse(value).is_err() })
        });
        Self { variables: variables.collect(), first_position: file_length + 1 }
    }

    pub fn apply(&self, table: &mut DeTable<'a>) {
        for (index, variable) in self.variables.iter().enumerate() {
            let value = match DeValue::parse(variable.value) {
                Ok(parsed) if !variable.is_text => parsed.into_inner(),
                _ => DeValue::String(variable.value.into()),
            };
            insert(table, &variable.keys, value, self.first_position + index);
        }
    }

    pub fn name_at(&self, position: usize) -> Option<&str> {
        Some(self.variables.get(position.checked_sub(self.first_position)?)?.name)
    }

    /// Gives whether that changes how the variable is read.
    pub fn take_as_text(&mut self, position: usize) -> bool {
        let index = position.checked_sub(self.first_position);
        let variable = index.and_then(|index| self.variables.get_mut(index));
        variable.is_some_and(|variable| !std::mem::replace(&mut variable.is_text, true))
    }
}

fn insert<'a>(table: &mut DeTable<'a>, keys: &[String], value: DeValue<'a>, position: usize) {
    let Some((key, rest)) = keys.split_first() else { return };
    // A variable's name can hold neither the hyphens nor the letter case of a tier's.
    let alike = |name: &&Spanned<_>| name.to_string().to_lowercase().replace('-', "_") == *key;
    let name = table.keys().find(alike).cloned();
    let earlier = name.as_ref().and_then(|name| table.remove(name)).map(Spanned::into_inner);
    let span = position..position;
    let (value, key_span) = match (rest, earlier) {
        ([], _) => (value, span.clone()),
        (_, earlier) => {
            let mut inner = match earlier {
                Some(DeValue::Table(inner)) => inner,
                _ => DeTable::new(),
            };
            insert(&mut inner, rest, value, position);
            (DeValue::Table(inner), name.as_ref().map_or(span.clone(), Spanned::span))
        }
    };
    let name = name.map_or_else(|| key.clone().into(), Spanned::into_inner);
    table.insert(Spanned::new(key_span.clone(), name), Spanned::new(key_span, value));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::Deserialize;
    use serde_json::{Value, json};

    use super::*;

    const FILE: &str = "[tiers.Pro-Plus]\nname = 'kept'\nprice = 1\n[server]\nlisten = 'kept'\n";

    fn laid_over_the_file(overrides: &Overrides<'_>) -> Value {
        let mut table = DeTable::parse(FILE).unwrap();
        overrides.apply(table.get_mut());
        Value::deserialize(toml::de::Deserializer::from(table)).unwrap()
    }

    proptest! {
        #[test]
        fn a_variable_taken_as_text_sets_its_key_to_that_text_and_no_other(
            value in r#"\PC*|[0-9]{1,30}|true|\[1, 2\]|"a"|1\n\[server\]\nlisten = 2"#,
        ) {
            let environment = [("TENANTRY_TIERS__PRO_PLUS__PRICE".to_owned(), value.clone())];
            let mut overrides = Overrides::new(&environment, FILE.len());
            prop_assert_eq!(overrides.name_at(FILE.len() + 1), Some(environment[0].0.as_str()));
            overrides.take_as_text(FILE.len() + 1);
            let tiers = json!({"Pro-Plus": {"name": "kept", "price": value}});
            let wanted = json!({"tiers": tiers, "server": {"listen": "kept"}});
            prop_assert_eq!(laid_over_the_file(&overrides), wanted);
        }

        #[test]
        fn any_name_leads_to_its_value(keys in prop::collection::vec("[A-Z]{1,3}", 2..5), n: i64) {
            let environment = [(format!("TENANTRY_{}", keys.join("__")), n.to_string())];
            let all = laid_over_the_file(&Overrides::new(&environment, FILE.len()));
            let pointer = format!("/{}", keys.join("/").to_lowercase());
            prop_assert_eq!(all.pointer(&pointer), Some(&json!(n)));
            prop_assert_eq!(&all["server"]["listen"], "kept");
        }
    }
}
