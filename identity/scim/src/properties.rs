//! Property tests: filters follow Boolean logic, and malformed filters and patches get a 400.

use foundation::ErrorCode;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::filter::Filter;
use crate::patch;
use crate::schema::USER;

const FILTER_FRAGMENTS: &str = concat!(
    r"(emails|name|active|manager|meta|\.value|\.givenName|type|",
    r#" eq | pr| and | or |not|[()\[\]".\\é]|"a"|null|true){0,10}"#
);
const PATHS: &str =
    r#"(emails|name|manager|active)(\[type eq "(work|home)"\])?(\.value|\.givenName)?"#;

const VALUES: &str =
    r#"null|1|"a"|true|\[\]|\{\}|\[\{"value":"b"\}\]|\{"name":1\}|\{"value":\[\]\}|\[\[1\]\]"#;

fn ann() -> Value {
    json!({"userName": "Ann", "emails": [{"type": "work", "value": "a@x.test"}]})
}

/// Generates a filter, together with whether Ann matches it.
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
            inner.clone().prop_map(|(text, matches)| (format!("not ({text})"), !matches)),
            [inner.clone(), inner.clone(), inner].prop_map(|[first, second, third]| {
                let text = format!("({} OR {} and {})", first.0, second.0, third.0);
                (text, first.1 || (second.1 && third.1))
            }),
        ]
    })
}

proptest! {
    #[test]
    fn a_filter_follows_its_logic((text, matches) in filters()) {
        prop_assert_eq!(Filter::parse(&USER, &text).unwrap().matches(&ann()), matches);
    }

    #[test]
    fn arbitrary_text_is_parsed_or_rejected_as_an_invalid_filter(text in FILTER_FRAGMENTS) {
        let outcome = Filter::parse(&USER, &text).map(|filter| filter.matches(&ann()));
        if let Err(error) = outcome {
            prop_assert_eq!(error.code(), ErrorCode::ScimInvalidFilter);
        }
    }

    #[test]
    fn any_patch_is_applied_or_rejected_with_400(
        op in "add|Replace|remove",
        path in prop_oneof![FILTER_FRAGMENTS, PATHS],
        value in VALUES,
    ) {
        let operation = json!({"op": op, "path": path, "value": value.parse::<Value>().unwrap()});
        let operations = patch::parse(&USER, &json!({"Operations": [operation]}));
        match operations.and_then(|operations| patch::apply(&USER, ann(), &operations)) {
            Ok(patched) => prop_assert_eq!(&patched["userName"], "Ann"),
            Err(error) => prop_assert_eq!(error.status, 400),
        }
    }
}
