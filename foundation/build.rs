//! Generates `i18n::Message` from the English catalogue, so that the compiler checks message keys.
//!
//! The message `login-title` becomes the variant `Message::LoginTitle`. A message with variables,
//! such as `login-to = Sign in to { $workspace }`, becomes the function
//! `Message::login_to(workspace)`.
//!
//! This script reads only messages that fit on one line, which saves building a Fluent parser for
//! it. A test in `src/i18n.rs` checks that every catalogue keeps to that form.

use std::error::Error;
use std::fmt::{self, Write};
use std::path::Path;

const CATALOGUE: &str = "locales/en.ftl";

struct Entry<'a> {
    key: &'a str,
    text: &'a str,
    variables: Vec<&'a str>,
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={CATALOGUE}");
    let catalogue = std::fs::read_to_string(CATALOGUE)?;
    let entries = catalogue.lines().filter_map(parse_line);
    let (plain, with_variables): (Vec<_>, Vec<_>) =
        entries.partition(|entry| entry.variables.is_empty());

    let mut code = String::new();
    write_enum(&mut code, &plain)?;
    write_functions(&mut code, &with_variables)?;
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("messages.rs"), code)?;
    Ok(())
}

/// Returns `None` for a comment or a blank line.
fn parse_line(line: &str) -> Option<Entry<'_>> {
    if line.starts_with('#') {
        return None;
    }
    let (key, text) = line.split_once(" = ")?;
    let variables = text.split(' ').filter_map(|word| word.strip_prefix('$')).collect();
    Some(Entry { key, text, variables })
}

fn write_enum(code: &mut String, entries: &[Entry<'_>]) -> fmt::Result {
    writeln!(code, "/// A message of the catalogues in `locales/`.")?;
    writeln!(code, "#[derive(Clone, Copy, PartialEq, Eq)]")?;
    writeln!(code, "pub enum Message {{")?;
    for entry in entries {
        writeln!(code, "    /// `{}`", entry.text)?;
        writeln!(code, "    {},", variant_name(entry.key))?;
    }
    writeln!(code, "}}")?;

    writeln!(code, "/// Each variant of `Message` with its key, in the order of the enum.")?;
    writeln!(code, "const KEYS: &[(Message, &str)] = &[")?;
    for entry in entries {
        writeln!(code, "    (Message::{}, {:?}),", variant_name(entry.key), entry.key)?;
    }
    writeln!(code, "];")
}

fn write_functions(code: &mut String, entries: &[Entry<'_>]) -> fmt::Result {
    writeln!(code, "impl Message {{")?;
    for Entry { key, text, variables } in entries {
        let name = key.replace('-', "_");
        let mut parameters = String::new();
        let mut values = String::new();
        for variable in variables {
            write!(parameters, "{variable}: impl fmt::Display, ")?;
            write!(values, "({variable:?}, {variable}.to_string()), ")?;
        }
        writeln!(code, "    /// `{text}`")?;
        writeln!(code, "    pub fn {name}({parameters}) -> FilledMessage {{")?;
        writeln!(code, "        FilledMessage {{ key: {key:?}, values: vec![{values}] }}")?;
        writeln!(code, "    }}")?;
    }
    writeln!(code, "}}")
}

/// Turns `login-title` into `LoginTitle`.
fn variant_name(key: &str) -> String {
    let mut name = String::new();
    for word in key.split('-') {
        let mut letters = word.chars();
        name.extend(letters.next().map(|first| first.to_ascii_uppercase()));
        name.extend(letters);
    }
    name
}
