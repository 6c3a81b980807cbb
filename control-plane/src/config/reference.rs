//! Generates the config's JSON schema, and from that schema the manual's config reference.

use std::fmt::Write;

use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::Config;

const INTRODUCTION: &str = include_str!("introduction.md");
const TABLE_HEADER: &str = "| Key | Value | Default | Meaning |\n| --- | --- | --- | --- |";

pub fn schema() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<Config>().to_value()
}

/// Returns the reference page: one Markdown table for each section of the config.
pub fn markdown() -> String {
    let mut page = INTRODUCTION.to_owned();
    write_sections(&mut page, "", &schema());
    page
}

/// A config key whose value is a TOML table with keys of its own.
struct Section<'a> {
    /// As written in the file: `[server]`, `[tiers.NAME]` or `[[gateway.hosts]]`.
    header: String,
    schema: &'a Value,
}

impl<'a> Section<'a> {
    /// Returns `None` if the key holds a plain value.
    fn of_key(path: &str, key_schema: &'a Value) -> Option<Self> {
        let candidates = [
            Self { header: format!("[{path}]"), schema: key_schema },
            Self { header: format!("[{path}.NAME]"), schema: &key_schema["additionalProperties"] },
            Self { header: format!("[[{path}]]"), schema: &key_schema["items"] },
        ];
        candidates.into_iter().find(|section| section.schema["properties"].is_object())
    }
}

fn properties(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema["properties"].as_object().into_iter().flatten()
}

/// Writes every section below `parent`, recursively. `prefix` is the parent's path and a dot.
fn write_sections(page: &mut String, prefix: &str, parent: &Value) {
    for (name, key_schema) in properties(parent) {
        let Some(section) = Section::of_key(&format!("{prefix}{name}"), key_schema) else {
            continue;
        };
        write_table(page, &section, key_schema["description"].as_str());

        let path = section.header.trim_matches(['[', ']']);
        write_sections(page, &format!("{path}."), section.schema);
    }
}

/// Writes a section's heading and a row for each of its plain keys, if it has any.
fn write_table(page: &mut String, section: &Section<'_>, description: Option<&str>) {
    let plain_keys: Vec<_> = properties(section.schema)
        .filter(|(_, key_schema)| Section::of_key("", key_schema).is_none())
        .collect();
    if plain_keys.is_empty() {
        return;
    }

    writeln!(page, "\n## `{}`\n", section.header).ok();
    if let Some(description) = description {
        writeln!(page, "{description}.\n").ok();
    }
    writeln!(page, "{TABLE_HEADER}").ok();

    let required_keys = section.schema["required"].as_array();
    for (name, key_schema) in plain_keys {
        let is_required = required_keys.is_some_and(|keys| keys.contains(&name.as_str().into()));
        let default = if is_required {
            "required".to_owned()
        } else {
            describe_default(&key_schema["default"])
        };
        let value_type = describe_type(key_schema);
        let meaning = key_schema["description"].as_str().unwrap_or_default().replace('\n', " ");
        writeln!(page, "| `{name}` | {value_type} | {default} | {meaning} |").ok();
    }
}

fn describe_default(value: &Value) -> String {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let is_empty = ["null", "[]", "{}", ""].contains(&text.as_str());
    if is_empty { String::new() } else { format!("`{text}`") }
}

fn describe_type(mut schema: &Value) -> String {
    // The schema of an optional value is `anyOf: [that value, null]`.
    if schema["title"].is_null()
        && let Some(inner) = schema["anyOf"].get(0)
    {
        schema = inner;
    }
    if let Some(title) = schema["title"].as_str() {
        return title.to_owned();
    }
    if let Some(choices) = schema["enum"].as_array() {
        let choices = choices.iter().filter_map(Value::as_str).map(|choice| format!("`{choice}`"));
        return choices.collect::<Vec<_>>().join(", ");
    }

    // The type of an optional value is a list, such as `["string", "null"]`.
    let json_type = schema["type"].get(0).unwrap_or(&schema["type"]);
    match json_type.as_str().unwrap_or_default() {
        "array" => format!("list of {}", describe_type(&schema["items"])),
        "object" if schema["additionalProperties"].is_object() => {
            format!("table of {}", describe_type(&schema["additionalProperties"]))
        }
        "object" => "table".to_owned(),
        other => other.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_key_has_a_type_and_a_description() {
        let page = super::markdown();
        let rows: Vec<_> = page.lines().filter(|line| line.starts_with("| `")).collect();
        assert!(rows.len() > 80, "{page}");
        for row in rows {
            let cells: Vec<_> = row.split('|').map(str::trim).collect();
            assert!(!cells[2].is_empty() && !cells[4].is_empty(), "{row}");
        }
    }
}
