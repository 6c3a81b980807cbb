//! However a table is saved, it reads as the same rows; whatever a file holds, nothing panics.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::*;

fn rows_of(bytes: &[u8]) -> Result<Vec<Option<Value>>> {
    let columns = Columns::new(&[("email", ""), ("name", ""), ("data", "")], &["email"], &["data"]);
    let mut rows = Vec::new();
    read(bytes, None, columns, &mut |mut record| {
        record.object("data", &mut foundation::Invalid::default());
        let row = json!({"email": record.take("email"), "name": record.take("name")});
        rows.push(record.fault.is_none().then_some(row));
        Ok(())
    })?;
    Ok(rows)
}

fn encode(text: &str, form: u8) -> Vec<u8> {
    let text = if form.is_multiple_of(2) { format!("\u{feff}{text}") } else { text.to_owned() };
    match form / 2 {
        0 => text.into_bytes(),
        1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    }
}

fn people() -> impl Strategy<Value = Vec<Value>> {
    let person = ("[a-z]{1,8}@x\\.test", "[a-zé北\"][a-zé北 ,;|\t\"'\n]{0,12}[a-z\"]");
    vec(person.prop_map(|(email, name)| json!({"email": email, "name": name})), 1..6)
}

proptest! {
    #[test]
    fn any_way_of_saving_a_table_gives_its_rows(
        people in people(),
        separator in select(&b",;\t|"[..]),
        end in select(&["\n", "\r\n", "\r"][..]),
        title in select(&["", "Our people", "[Export] 2026"][..]),
        quotes in select(&[csv::QuoteStyle::Always, csv::QuoteStyle::Necessary][..]),
        form in 0..6_u8,
    ) {
        let mut text = format!("{title}{end}Name{}E-mail{end}", char::from(separator));
        for person in &people {
            let mut writer = csv::WriterBuilder::new();
            let mut writer =
                writer.delimiter(separator).quote_style(quotes).from_writer(Vec::new());
            let cells = ["name", "email"].map(|key| person[key].as_str().unwrap());
            writer.write_record(cells).unwrap();
            text += String::from_utf8(writer.into_inner().unwrap()).unwrap().trim_end_matches('\n');
            text += end;
        }
        let expected: Vec<_> = people.into_iter().map(Some).collect();
        prop_assert_eq!(rows_of(&encode(&text, form)).unwrap(), expected);
    }

    #[test]
    fn any_shape_of_json_gives_its_rows(people in people(), shape in 0..3, form in 0..6_u8) {
        let text = match shape {
            0 => format!("{:#}", json!(people)),
            1 => json!({"users": people}).to_string(),
            _ => people.iter().map(|person| format!("{person}\r\n")).collect(),
        };
        let expected: Vec<_> = people.into_iter().map(Some).collect();
        prop_assert_eq!(rows_of(&encode(&text, form)).unwrap(), expected);
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_as_the_users_fault(
        text in r#"(email,name,data\.a\n|\[?\{"email":)(["{}\[\],:;@\r\n é]|"data(\.a)?"|a@b|1){0,30}"#,
        noise in vec((any::<prop::sample::Index>(), any::<u8>()), 0..3),
    ) {
        let mut bytes = text.into_bytes();
        noise.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        prop_assert!(rows_of(&bytes).err().is_none_or(|error| error.status == 422));
    }
}
