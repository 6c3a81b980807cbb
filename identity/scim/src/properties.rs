//! Filters mean what their logic says, and no filter or PATCH is more than a 400.

use foundation::ErrorCode;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::filter::Filter;
use crate::patch;
use crate::schema::USER;

const PIECES: &str = concat!(
    r"(emails|name|active|manager|meta|\.value|\.givenName|type|",
    r#" eq | pr| and | or |not|[()\[\]".\\é]|"a"|null|true){0,10}"#
);
const PATHS: &str =
    r#"(emails|name|manager|active)(\[type eq "(work|home)"\])?(\.value|\.givenName)?"#;

fn ann() -> Value {
    json!({"userName": "Ann", "emails": [{"type": "work", "value": "a@x.test"}]})
}

/// A filter, and whether Ann fits it.
fn filters() -> impl Strategy<Value = (String, bool)> {
    let plain = prop_oneof![
        "(?i)ann|[ab\"\\\\ ()é]{0,4}".prop_map(|name| {
            (format!("userName eq {}", json!(name)), name.eq_ignore_ascii_case("ann"))
        }),
        Just(("title pr".to_owned(), false)),
        Just((r#"emails[type eq "work" and value co "@"]"#.to_owned(), true)),
    ];
    plain.prop_recursive(4, 24, 3, |inner| {
        prop_oneof![
            inner.clone().prop_map(|(text, fits)| (format!("not ({text})"), !fits)),
            [inner.clone(), inner.clone(), inner].prop_map(|[a, b, c]| {
                (format!("({} OR {} and {})", a.0, b.0, c.0), a.1 || (b.1 && c.1))
            }),
        ]
    })
}

proptest! {
    #[test]
    fn a_filter_follows_its_logic((text, fits) in filters()) {
        prop_assert_eq!(Filter::parse(&USER, &text).unwrap().matches(&ann()), fits);
    }

    #[test]
    fn any_other_filter_is_read_or_refused(text in PIECES) {
        let outcome = Filter::parse(&USER, &text).map(|filter| filter.matches(&ann()));
        prop_assert!(outcome.err().is_none_or(|error| error.code() == ErrorCode::ScimInvalidFilter));
    }

    #[test]
    fn any_patch_is_applied_or_refused(
        op in "add|Replace|remove",
        path in prop_oneof![PIECES, PATHS],
        value in r#"null|1|"a"|true|\[\]|\{\}|\[\{"value":"b"\}\]|\{"name":1\}|\{"value":\[\]\}|\[\[1\]\]"#,
    ) {
        let operation = json!({"op": op, "path": path, "value": value.parse::<Value>().unwrap()});
        let operations = patch::parse(&USER, &json!({"Operations": [operation]}));
        match operations.and_then(|operations| patch::apply(&USER, ann(), &operations)) {
            Ok(patched) => prop_assert_eq!(&patched["userName"], "Ann"),
            Err(error) => prop_assert_eq!(error.status, 400),
        }
    }
}
