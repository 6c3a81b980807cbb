//! Parses single values (text, booleans, languages, lists) in the many ways that people write them.

use foundation::FieldProblem;
use foundation::i18n::Locale;
use foundation::validation::RowProblem;
use serde_json::Value;

const LIST_SEPARATORS: &[char] = &[';', '|', '\r', '\n'];

/// Reduces text to lower-case ASCII letters and digits, so that "E-Mail" and "émail" both match
/// "email".
pub fn normalize(text: &str) -> String {
    deunicode::deunicode(text)
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .collect::<String>()
        .to_ascii_lowercase()
}

/// Accepts text, a number, a boolean, or an array with at most one of those.
pub fn parse_text(value: Value) -> Result<String, FieldProblem> {
    match value {
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(RowProblem::LostCharacter.into())
        }
        Value::String(text) => Ok(text),
        Value::Array(mut items) if items.len() <= 1 => match items.pop() {
            Some(item) => parse_text(item),
            None => Ok(String::new()),
        },
        Value::Array(_) | Value::Object(_) => Err(RowProblem::NotOneText.into()),
        other => Ok(other.to_string()),
    }
}

/// Accepts the words that spreadsheets in several languages write for true and false.
pub fn parse_bool(text: String) -> Result<bool, FieldProblem> {
    match normalize(&text).as_str() {
        "true" | "yes" | "y" | "t" | "1" | "x" | "si" | "verdadero" | "wahr" | "vrai" => Ok(true),
        "false" | "no" | "n" | "f" | "0" | "falso" | "falsch" | "faux" => Ok(false),
        _ => Err(FieldProblem::not_one_of(&["true", "false"])),
    }
}

/// Reads a status column, with the words that other identity products export.
pub fn is_disabled_status(text: String) -> Result<bool, FieldProblem> {
    match normalize(&text).as_str() {
        "active" | "enabled" | "invited" | "pending" | "staged" | "provisioned" | "activo" => {
            Ok(false)
        }
        "disabled" | "inactive" | "suspended" | "deactivated" | "deprovisioned" | "blocked"
        | "inactivo" => Ok(true),
        _ => Err(FieldProblem::not_one_of(&["active", "disabled", "suspended"])),
    }
}

/// Accepts a language's name or tag. A language without a translation falls back to English.
pub fn parse_locale(text: String) -> Result<Locale, FieldProblem> {
    if ["spanish", "espanol"].contains(&normalize(&text).as_str()) {
        return Ok(Locale::Spanish);
    }
    Ok(Locale::negotiate(&text.replace('_', "-")).unwrap_or_default())
}

/// Accepts a JSON array, or text that lists names. Names are trimmed, and empty ones are dropped.
pub fn parse_list(value: Value) -> Result<Vec<String>, FieldProblem> {
    let names: Vec<String> = match value {
        Value::Array(items) => items.into_iter().map(parse_text).collect::<Result<_, _>>()?,
        other => split_list(&parse_text(other)?)?,
    };
    let names = names.iter().map(|name| name.trim()).filter(|name| !name.is_empty());
    Ok(names.map(str::to_owned).collect())
}

/// Splits at `;`, `|` and line breaks. Commas separate names only if there are none of those.
fn split_list(text: &str) -> Result<Vec<String>, FieldProblem> {
    let looks_like_json = (text.starts_with('[') && text.ends_with(']')) || text.starts_with('{');
    if looks_like_json {
        return serde_json::from_str(text).map_err(|_| RowProblem::NotNameList.into());
    }

    // The commas in an LDAP distinguished name, as in `cn=staff,dc=example`, are part of the name.
    let has_ldap_names = text.to_ascii_lowercase().contains(",dc=");
    let separators =
        if has_ldap_names || text.contains(LIST_SEPARATORS) { LIST_SEPARATORS } else { &[','] };
    Ok(text.split(separators).map(str::to_owned).collect())
}
