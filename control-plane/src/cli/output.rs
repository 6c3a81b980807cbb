//! Prints a command's result on stdout, as text, a table or JSON.

use std::io::{ErrorKind, Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use serde::Serialize;

/// The `--json` option.
#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON instead of text
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints `value` as JSON if `--json` was given, and otherwise what `to_text` makes of it.
    pub fn print<T: Serialize>(self, value: &T, to_text: impl FnOnce(&T) -> String) -> Result<()> {
        if self.json { print_json(value) } else { print_text(&to_text(value)) }
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    write_line(&serde_json::to_string_pretty(value)?)
}

pub fn print_text(text: &str) -> Result<()> {
    write_line(&printable(text))
}

fn write_line(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Ok(()) => Ok(()),
        // A reader such as `head` may close the pipe early, which is not a failure.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Replaces control characters. Names and error messages come from other people, and must not be
/// able to send escape sequences to the operator's terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n' && c != '\t', "\u{fffd}")
}

/// Aligns the columns and draws no borders, so that `awk` and `grep` can read the table.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

pub fn table_with_header<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table(std::iter::once(header.map(str::to_owned)).chain(rows))
}

pub fn timestamp(time: foundation::DateTime) -> String {
    time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
}

/// The text of a table cell whose value may be missing.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}
