//! Validates, decodes and formats text.

use crate::validation::{FieldProblem, Limit};

/// The most characters in the name of a tenant or a person.
pub const MAX_NAME_CHARS: usize = 200;

/// Trims `text`, and accepts it if it is one visible line of at most `max_chars` characters.
pub fn validate_line(text: &str, max_chars: usize) -> Result<String, FieldProblem> {
    let text = text.trim();
    if text.chars().all(is_invisible) {
        Err(FieldProblem::Empty)
    } else if text.contains(changes_layout) {
        Err(FieldProblem::ControlCharacters)
    } else if text.chars().count() > max_chars {
        Err(FieldProblem::OverLimit(Limit::Characters(max_chars)))
    } else {
        Ok(text.to_owned())
    }
}

/// Trims and validates the name of a tenant or a person.
pub fn validate_name(text: &str) -> Result<String, FieldProblem> {
    validate_line(text, MAX_NAME_CHARS)
}

/// Whitespace, and the zero-width and blank characters that Unicode does not count as whitespace.
fn is_invisible(character: char) -> bool {
    character.is_whitespace()
        || matches!(
            character,
            '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{2800}' | '\u{3164}' | '\u{feff}'
        )
}

/// Control characters, Unicode's line separators, and its overrides of the writing direction.
fn changes_layout(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}')
}

/// Returns `text`, unless it is missing or blank.
pub fn non_blank(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}

/// Makes untrusted text safe to store. It is cut to `max_bytes` and an ellipsis, and each NUL is
/// replaced, because PostgreSQL rejects NUL in text.
pub fn clip(text: &str, max_bytes: usize) -> String {
    let kept = &text[..text.floor_char_boundary(max_bytes)];
    let ellipsis = if kept.len() < text.len() { "…" } else { "" };
    kept.replace('\0', "\u{fffd}") + ellipsis
}

/// Decodes a text file. It must be UTF-8, unless a byte-order mark says that it is UTF-16.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark_length) =
        encoding_rs::Encoding::for_bom(bytes).unwrap_or((encoding_rs::UTF_8, 0));
    let (text, had_errors) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    match text.find(|c| c == '\0' || (had_errors && c == char::REPLACEMENT_CHARACTER)) {
        Some(position) => {
            let line = text[..position].matches('\n').count() + 1;
            Err(format!("line {line} is not {}; save the file as UTF-8", encoding.name()))
        }
        None => Ok(text.into_owned()),
    }
}

/// The known word that is most similar to `given`, for a "did you mean" hint.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let similarity = |word: &str| strsim::jaro_winkler(given, word);
    known.into_iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
}

/// Formats a measured duration for people: `12 ms`, `3.4 s`, `5 min 2 s`, `3 h 20 min`.
pub fn duration(delta: chrono::TimeDelta) -> String {
    let seconds = delta.num_seconds();
    match delta.num_milliseconds() {
        ..1 => "<1 ms".to_owned(),
        millis @ 1..1000 => format!("{millis} ms"),
        1000..60_000 => format!("{:.1} s", delta.as_seconds_f64()),
        60_000..3_600_000 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

/// Formats a duration as it is written in the config file, such as `1m 30s`.
pub fn std_duration(duration: std::time::Duration) -> String {
    humantime::format_duration(duration).to_string()
}
