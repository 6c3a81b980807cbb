//! Property tests: every way of saving a table gives the same rows, and no file causes a panic.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};

use super::*;

/// The start of a CSV or JSON file, followed by random pieces of both syntaxes.
const BROKEN_FILE: &str =
    r#"(email,name,data\.a\n|\[?\{"email":)(["{}\[\],:;@\r\n é]|"data(\.a)?"|a@b|1){0,30}"#;

#[derive(Clone, Copy, Debug)]
enum Unicode {
    Utf8,
    Utf16Le,
    Utf16Be,
}

#[derive(Clone, Copy, Debug)]
enum JsonShape {
    Array,
    WrappedArray,
    Lines,
}

/// Parses a file. A malformed row becomes `None`.
fn parse_rows(bytes: &[u8]) -> Result<Vec<Option<Value>>> {
    let columns = Columns::new(&[("email", ""), ("name", ""), ("data", "")], &["email"], &["data"]);
    let mut rows = Vec::new();
    read(bytes, None, columns, &mut |mut record| {
        record.take_object("data", &mut foundation::Invalid::default());
        let row = json!({"email": record.take("email"), "name": record.take("name")});
        rows.push(record.syntax_error.is_none().then_some(row));
        Ok(())
    })?;
    Ok(rows)
}

fn encode(text: &str, encoding: Unicode, has_bom: bool) -> Vec<u8> {
    let text = if has_bom { format!("\u{feff}{text}") } else { text.to_owned() };
    match encoding {
        Unicode::Utf8 => text.into_bytes(),
        Unicode::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        Unicode::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    }
}

/// A person's name and email as a line of CSV, without the line ending.
fn csv_line(person: &Value, separator: u8, quotes: csv::QuoteStyle) -> String {
    let mut writer =
        csv::WriterBuilder::new().delimiter(separator).quote_style(quotes).from_writer(Vec::new());
    writer.write_record(["name", "email"].map(|key| person[key].as_str().unwrap())).unwrap();
    let line = String::from_utf8(writer.into_inner().unwrap()).unwrap();
    line.trim_end_matches('\n').to_owned()
}

fn encodings() -> impl Strategy<Value = Unicode> {
    select(&[Unicode::Utf8, Unicode::Utf16Le, Unicode::Utf16Be][..])
}

/// People whose names contain separators, quotes and line breaks.
fn people() -> impl Strategy<Value = Vec<Value>> {
    let email = "[a-z]{1,8}@x\\.test";
    let name = "[a-zé北\"][a-zé北 ,;|\t\"'\n]{0,12}[a-z\"]";
    vec((email, name).prop_map(|(email, name)| json!({"email": email, "name": name})), 1..6)
}

proptest! {
    #[test]
    fn any_way_of_saving_a_table_gives_its_rows(
        people in people(),
        separator in select(&b",;\t|"[..]),
        newline in select(&["\n", "\r\n", "\r"][..]),
        title in select(&["", "Our people", "[Export] 2026"][..]),
        quotes in select(&[csv::QuoteStyle::Always, csv::QuoteStyle::Necessary][..]),
        encoding in encodings(),
        has_bom in any::<bool>(),
    ) {
        let mut text = format!("{title}{newline}Name{}E-mail{newline}", char::from(separator));
        for person in &people {
            text += &csv_line(person, separator, quotes);
            text += newline;
        }
        let expected: Vec<_> = people.into_iter().map(Some).collect();
        prop_assert_eq!(parse_rows(&encode(&text, encoding, has_bom)).unwrap(), expected);
    }

    #[test]
    fn any_shape_of_json_gives_its_rows(
        people in people(),
        shape in select(&[JsonShape::Array, JsonShape::WrappedArray, JsonShape::Lines][..]),
        encoding in encodings(),
        has_bom in any::<bool>(),
    ) {
        let text = match shape {
            JsonShape::Array => format!("{:#}", json!(people)),
            JsonShape::WrappedArray => json!({"users": people}).to_string(),
            JsonShape::Lines => people.iter().map(|person| format!("{person}\r\n")).collect(),
        };
        let expected: Vec<_> = people.into_iter().map(Some).collect();
        prop_assert_eq!(parse_rows(&encode(&text, encoding, has_bom)).unwrap(), expected);
    }

    #[test]
    fn a_damaged_file_is_either_parsed_or_rejected_with_422(
        text in BROKEN_FILE,
        overwrites in vec((any::<Index>(), any::<u8>()), 0..3),
    ) {
        let mut bytes = text.into_bytes();
        for (index, byte) in overwrites {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Err(error) = parse_rows(&bytes) {
            prop_assert_eq!(error.status, 422);
        }
    }
}
