//! Detects a file's character encoding, and decodes it.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1250, WINDOWS_1252};
use foundation::validation::FileProblem;
use foundation::{Error, Result, text};

use super::{FileSummary, invalid_file};

/// The non-ASCII characters that are usual in Western European names and their punctuation. If
/// decoding as windows-1252 gives any other, the byte is probably a letter of another code page.
const WESTERN_CHARACTERS: &str =
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüÿ‘’“”„–—…€°·´\u{a0}";

/// The first bytes of formats that people upload by mistake, and what to tell them.
const UNSUPPORTED_FORMATS: [(&[u8], FileProblem); 5] = [
    (b"PK\x03\x04", FileProblem::SpreadsheetOrArchive),
    (b"\xd0\xcf\x11\xe0", FileProblem::Spreadsheet),
    (b"\x1f\x8b", FileProblem::Compressed),
    (b"\xff\xfe\0\0", FileProblem::Utf32),
    (b"\0\0\xfe\xff", FileProblem::Utf32),
];

/// Decodes the file, and notes its encoding in `summary`.
///
/// `label` is the encoding that the user has named. It applies only if the file is not Unicode.
pub fn decode<'a>(
    bytes: &'a [u8],
    label: Option<&str>,
    summary: &mut FileSummary,
) -> Result<Cow<'a, str>> {
    for (magic, problem) in UNSUPPORTED_FORMATS {
        if bytes.starts_with(magic) {
            return Err(invalid_file(problem));
        }
    }
    let named = label.map(parse_label).transpose()?;

    let (encoding, bom_length) = match Encoding::for_bom(bytes) {
        Some(from_bom) => from_bom,
        None => (detect_without_bom(bytes, named, summary)?, 0),
    };
    let (text, had_errors) = encoding.decode_without_bom_handling(&bytes[bom_length..]);

    let is_undecodable = |c| c == '\0' || (had_errors && c == char::REPLACEMENT_CHARACTER);
    if let Some(offset) = text.find(is_undecodable) {
        let line = 1 + count_line_breaks(&text.as_bytes()[..offset]);
        let encoding = encoding.name().to_owned();
        return Err(invalid_file(FileProblem::WrongEncoding { encoding, line }));
    }
    summary.encoding = encoding.name().to_owned();
    Ok(text)
}

/// Counts `\n`, `\r\n` and a lone `\r` as one line break each.
pub fn count_line_breaks(text: &[u8]) -> i64 {
    let ends_line = |index: usize| match text[index] {
        b'\n' => true,
        b'\r' => text.get(index + 1) != Some(&b'\n'),
        _ => false,
    };
    (0..text.len()).filter(|index| ends_line(*index)).count() as i64
}

/// The byte offset at which `part` starts. `part` must be a slice of `whole`.
pub fn offset_in(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

fn parse_label(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| Error::invalid("encoding", FileProblem::UnknownEncoding))
}

/// Chooses the encoding of a file that has no byte order mark.
fn detect_without_bom(
    bytes: &[u8],
    named: Option<&'static Encoding>,
    summary: &mut FileSummary,
) -> Result<&'static Encoding> {
    if let Some(utf16) = detect_utf16(bytes) {
        return Ok(utf16);
    }
    // Text in a legacy code page is almost never valid UTF-8, unless it is plain ASCII.
    if str::from_utf8(bytes).is_ok() {
        return Ok(UTF_8);
    }
    match named {
        Some(named) => Ok(named),
        None => guess_code_page(bytes, summary),
    }
}

/// Recognises UTF-16 by the zero byte in each ASCII character.
fn detect_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let units = bytes.chunks_exact(2).take(500);
    let little_endian = units.clone().filter(|unit| unit[0] != 0 && unit[1] == 0).count();
    let big_endian = units.clone().filter(|unit| unit[0] == 0 && unit[1] != 0).count();
    if little_endian * 2 > units.len() {
        Some(UTF_16LE)
    } else if big_endian * 2 > units.len() {
        Some(UTF_16BE)
    } else {
        None
    }
}

/// Guesses the encoding of a file that is not Unicode.
///
/// A wrong guess would silently misspell people's names. So the only guess that is accepted is
/// windows-1252, and only if every line reads as Western European text.
fn guess_code_page(bytes: &[u8], summary: &mut FileSummary) -> Result<&'static Encoding> {
    let non_ascii_lines =
        || bytes.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_ascii());
    let first_non_utf8_line =
        non_ascii_lines().find(|line| str::from_utf8(line).is_err()).unwrap_or(bytes);

    if let Some(utf8_line) = non_ascii_lines().find(|line| str::from_utf8(line).is_ok()) {
        return Err(invalid_file(FileProblem::MixedEncodings {
            utf8_line: line_number(bytes, utf8_line),
            other_line: line_number(bytes, first_non_utf8_line),
        }));
    }

    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let detected = detector.guess(None, Utf8Detection::Deny);

    if let Some(line) = non_ascii_lines().find(|line| !is_western(line, detected)) {
        return Err(unclear_code_page(line, line_number(bytes, line), detected));
    }
    summary.sample = Some(first_non_ascii_word(WINDOWS_1252, first_non_utf8_line));
    Ok(WINDOWS_1252)
}

/// Whether the line has only Western European characters, and reads the same in `detected`.
fn is_western(line: &[u8], detected: &'static Encoding) -> bool {
    let text = decode_as(WINDOWS_1252, line);
    text == decode_as(detected, line)
        && text.chars().all(|c| c.is_ascii() || WESTERN_CHARACTERS.contains(c))
}

/// An error that shows one word in two code pages, so that the user can see which one is right.
fn unclear_code_page(line: &[u8], line_number: i64, detected: &'static Encoding) -> Error {
    let alternative = if detected == WINDOWS_1252 { WINDOWS_1250 } else { detected };

    // A multi-byte encoding can use ASCII bytes inside a character, so its line is not split.
    let mut example = line;
    if alternative.is_single_byte() {
        let mut words = line.split(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic());
        let differs = |word: &&[u8]| decode_as(WINDOWS_1252, word) != decode_as(alternative, word);
        example = words.find(differs).unwrap_or(line);
    }

    invalid_file(FileProblem::AmbiguousEncoding {
        line: line_number,
        western_word: first_non_ascii_word(WINDOWS_1252, example),
        other_word: first_non_ascii_word(alternative, example),
        other_encoding: alternative.name().to_owned(),
    })
}

/// The number, from 1, of a line that is a slice of `file`.
fn line_number(file: &[u8], line: &[u8]) -> i64 {
    1 + count_line_breaks(&file[..offset_in(file, line)])
}

fn first_non_ascii_word(encoding: &'static Encoding, bytes: &[u8]) -> String {
    let line = decode_as(encoding, bytes);
    let mut words = line.split(|c: char| c.is_ascii() && !c.is_alphabetic());
    text::clip(words.find(|word| !word.is_ascii()).unwrap_or_default(), 60)
}

fn decode_as<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Cow<'a, str> {
    let (text, _had_errors) = encoding.decode_without_bom_handling(bytes);
    text
}
