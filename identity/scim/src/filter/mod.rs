//! SCIM filters (RFC 7644 section 3.4.2.2), and the paths of PATCH operations, which may contain a
//! filter. This file evaluates them, and `parser` parses them.

mod parser;

use std::cmp::Ordering;

use foundation::{DateTime, ErrorCode, Result};
use serde_json::Value;

use self::parser::Parser;
use crate::items;
use crate::schema::{Attribute, Path, Schema, Type};

foundation::text_enum! {
    Operator {
        Equal = "eq",
        NotEqual = "ne",
        Contains = "co",
        StartsWith = "sw",
        EndsWith = "ew",
        Greater = "gt",
        AtLeast = "ge",
        Less = "lt",
        AtMost = "le",
    }
}

/// A parsed filter.
pub enum Filter {
    /// `title pr`: the attribute has a value.
    Present(Path),
    Compare(Path, Operator, Value),
    /// `emails[type eq "work"]`: at least one item of the attribute matches the inner filter.
    ValuePath(Path, Box<Filter>),
    And(Vec<Filter>),
    Or(Vec<Filter>),
    Not(Box<Filter>),
}

/// What a PATCH operation changes: `attribute` or `attribute[filter]`, and optionally one
/// sub-attribute of the selected items, as in `emails[type eq "work"].value`.
pub struct Target {
    pub path: Path,
    pub filter: Option<Filter>,
    /// The sub-attribute of each selected item. A sub-attribute of a single value, such as
    /// `name.givenName`, is part of `path` instead.
    pub sub_attribute: Option<&'static Attribute>,
}

impl Target {
    pub fn parse(schema: &Schema, text: &str) -> Result<Self> {
        Parser::parse_all(schema, text, ErrorCode::ScimInvalidPath, Parser::target)
    }
}

fn parse_time(value: &Value) -> Option<DateTime> {
    value.as_str()?.parse().ok()
}

/// Returns every value at `path`, looking into each item of a multi-valued attribute.
fn values_at<'a>(document: &'a Value, path: &[&Attribute]) -> Vec<&'a Value> {
    let mut values = vec![document];
    for attribute in path {
        values = values.into_iter().flat_map(|value| items(&value[attribute.name])).collect();
    }
    values
}

/// Compares one value. `ne` is treated as `eq` here: the caller negates the result over all values,
/// so that `ne` means that no value is equal.
fn compare(attribute: &Attribute, actual: &Value, operator: Operator, operand: &Value) -> bool {
    let comparable = |value: &Value| match value.as_str() {
        Some(text) if attribute.is_case_exact => text.to_owned(),
        Some(text) => text.to_lowercase(),
        None if value.is_null() => String::new(),
        None => value.to_string(),
    };
    let left = comparable(actual);
    let right = comparable(operand);
    let order = if attribute.kind == Type::DateTime {
        parse_time(actual).cmp(&parse_time(operand))
    } else {
        left.cmp(&right)
    };
    match operator {
        Operator::Equal | Operator::NotEqual => order == Ordering::Equal,
        Operator::Contains => left.contains(&right),
        Operator::StartsWith => left.starts_with(&right),
        Operator::EndsWith => left.ends_with(&right),
        Operator::Greater => order.is_gt(),
        Operator::AtLeast => order.is_ge(),
        Operator::Less => order.is_lt(),
        Operator::AtMost => order.is_le(),
    }
}

impl Filter {
    pub fn parse(schema: &Schema, text: &str) -> Result<Self> {
        Parser::parse_all(schema, text, ErrorCode::ScimInvalidFilter, Parser::expression)
    }

    pub fn matches(&self, document: &Value) -> bool {
        match self {
            Self::Present(path) => !values_at(document, path).is_empty(),
            Self::Compare(path, operator, operand) => {
                let satisfies = |actual| {
                    path.last()
                        .is_some_and(|attribute| compare(attribute, actual, *operator, operand))
                };
                let any_satisfies = values_at(document, path).into_iter().any(satisfies);
                if *operator == Operator::NotEqual { !any_satisfies } else { any_satisfies }
            }
            Self::ValuePath(path, inner) => {
                values_at(document, path).iter().any(|item| inner.matches(item))
            }
            Self::And(filters) => filters.iter().all(|filter| filter.matches(document)),
            Self::Or(filters) => filters.iter().any(|filter| filter.matches(document)),
            Self::Not(inner) => !inner.matches(document),
        }
    }

    /// Returns the `eq` conditions that every match must meet, each as a dotted attribute name,
    /// such as `emails.value`, and a value.
    pub fn equalities(&self) -> Vec<(String, &Value)> {
        let dotted = |path: &Path| path.iter().map(|a| a.name).collect::<Vec<_>>().join(".");
        match self {
            Self::Compare(path, Operator::Equal, value) => vec![(dotted(path), value)],
            Self::ValuePath(path, inner) => {
                let below = inner.equalities().into_iter();
                below.map(|(name, value)| (format!("{}.{name}", dotted(path)), value)).collect()
            }
            Self::And(filters) => filters.iter().flat_map(Self::equalities).collect(),
            Self::Or(filters) if filters.len() == 1 => filters[0].equalities(),
            _ => Vec::new(),
        }
    }

    /// Returns the text that an attribute must equal in every match, if there is one. A query can
    /// use it to narrow the candidates before the whole filter is applied.
    pub fn required_value(&self, dotted: &str) -> Option<&str> {
        let (_, value) = self.equalities().into_iter().find(|(name, _)| name == dotted)?;
        value.as_str()
    }

    /// Whether the filter reads this top-level attribute.
    pub fn mentions(&self, name: &str) -> bool {
        match self {
            Self::Present(path) | Self::Compare(path, ..) | Self::ValuePath(path, _) => {
                path[0].name == name
            }
            Self::And(filters) | Self::Or(filters) => {
                filters.iter().any(|filter| filter.mentions(name))
            }
            Self::Not(inner) => inner.mentions(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::schema::{ENTERPRISE_URN, USER};

    #[test]
    fn filters_match_as_the_rfc_specifies() {
        let ann = json!({
            "userName": "Ann", "externalId": "Ab", "active": true, "title": "a \"b\" (or) c",
            "emails": [
                {"type": "work", "value": "a@x.test"},
                {"type": "home", "value": "a@y.test"},
            ],
            "meta": {"created": "2026-01-01T00:30:00Z"},
            ENTERPRISE_URN: {"manager": {"value": "7"}},
        });
        let extended = format!("{ENTERPRISE_URN}:manager.value eq 7");
        for (text, expected) in [
            (r#"USERNAME Eq "aNN""#, true),
            (r#"urn:ietf:params:scim:schemas:core:2.0:User:userName sw "a""#, true),
            (r#"userName eq """#, false),
            (r#"externalId eq "ab""#, false),
            (r#"title eq "a \"b\" (or) c""#, true),
            (r#"title pr or nickName pr and active eq false"#, true),
            (r#"(title pr or nickName pr) and active eq false"#, false),
            (r#"not(nickName pr)and nickName eq null and nickName ne "x""#, true),
            (r#"emails co "@y." and emails.type eq "work""#, true),
            (r#"emails[type eq "work" and value ew "y.test"]"#, false),
            (r#"emails[type eq "home"].value eq "A@y.test""#, true),
            (r#"meta.created gt "2026-01-01T01:00:00+01:00""#, true),
            (r#"manager eq "7""#, true),
            (&extended, true),
        ] {
            assert_eq!(Filter::parse(&USER, text).unwrap().matches(&ann), expected, "{text}");
        }
    }

    #[test]
    fn a_malformed_filter_is_rejected() {
        let deep = format!("{}title pr{}", "(".repeat(33), ")".repeat(33));
        let malformed = [
            "",
            "title",
            "title eq",
            "title eq ann",
            r#"title is "a""#,
            r#"title eq "a"#,
            "nothing pr",
            "title pr)",
            "not title pr",
            "active gt true",
            r#"name eq "a""#,
            "emails[type pr",
            r#"meta.created gt "soon""#,
            "title pr and",
            "é pr",
            r#"title eq "\u0000""#,
            &deep,
        ];
        for text in malformed {
            let error = Filter::parse(&USER, text).err().unwrap();
            assert_eq!(error.code(), ErrorCode::ScimInvalidFilter, "{text}");
        }
    }
}
