//! Rules for text that people give us.

/// The most characters in the name of a tenant or a person.
pub const MAX_NAME_CHARS: usize = 200;

/// One trimmed, visible line of at most `max_chars` characters.
pub fn line(text: &str, max_chars: usize) -> Result<String, String> {
    let text = text.trim();
    let invisible = |c: char| {
        c.is_whitespace()
            || matches!(
                c,
                '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{2800}' | '\u{3164}' | '\u{feff}'
            )
    };
    if text.chars().all(invisible) {
        Err("must not be empty".to_owned())
    } else if text.contains(|c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}')) {
        Err("must not contain line breaks or control characters".to_owned())
    } else if text.chars().count() > max_chars {
        Err(format!("must be at most {max_chars} characters"))
    } else {
        Ok(text.to_owned())
    }
}

/// The name of a tenant or a person.
pub fn name(text: &str) -> Result<String, String> {
    line(text, MAX_NAME_CHARS)
}

/// `text`, unless it is missing or blank.
pub fn filled(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.trim().is_empty())
}

/// Outside text made fit to store: without NUL, which PostgreSQL refuses, and cut to length.
pub fn clip(text: &str, max_bytes: usize) -> String {
    let kept = &text[..text.floor_char_boundary(max_bytes)];
    let ellipsis = if kept.len() < text.len() { "…" } else { "" };
    kept.replace('\0', "\u{fffd}") + ellipsis
}

/// A text file's content. It is UTF-8, unless a byte-order mark says UTF-16.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = encoding_rs::Encoding::for_bom(bytes).unwrap_or((encoding_rs::UTF_8, 0));
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER)) {
        Some(at) => {
            let line = text[..at].matches('\n').count() + 1;
            Err(format!("line {line} is not {}; save the file as UTF-8", encoding.name()))
        }
        None => Ok(text.into_owned()),
    }
}

/// The known word that `given` most resembles.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |word: &str| strsim::jaro_winkler(given, word);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// A duration for people: `12 ms`, `3.4 s`, `5 min 2 s`, `3 h 20 min`.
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

/// A configured limit, as the config would have it.
pub fn std_duration(duration: std::time::Duration) -> String {
    humantime::format_duration(duration).to_string()
}
