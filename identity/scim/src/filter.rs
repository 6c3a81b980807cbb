//! Filters (RFC 7644 section 3.4.2.2), and the paths of PATCH, which may hold one.

use std::cmp::Ordering;

use foundation::ErrorCode;
use foundation::{DateTime, Error, Result};
use serde_json::Value;

use crate::schema::{Attribute, Path, Schema, Type};
use crate::{items, refusal, schema};

const MAX_BYTES: usize = 16 * 1024;
const MAX_DEPTH: usize = 32;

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

pub enum Filter {
    Present(Path),
    Compare(Path, Operator, Value),
    /// One item of the attribute fits.
    Within(Path, Box<Filter>),
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
}

/// `attribute`, `attribute[filter]`, or either with `.part` if it has several values.
pub struct Target {
    pub path: Path,
    pub filter: Option<Filter>,
    pub part: Option<&'static Attribute>,
}

struct Parser<'a> {
    rest: &'a str,
    schema: &'a Schema,
    /// The attribute whose brackets we are in.
    within: Option<&'static Attribute>,
    depth: usize,
    /// The `scimType` of a mistake.
    error: ErrorCode,
}

impl<'a> Parser<'a> {
    fn whole<T>(
        schema: &'a Schema,
        text: &'a str,
        error: ErrorCode,
        read: fn(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if text.len() > MAX_BYTES {
            return Err(refusal(error, "A filter or path may take at most 16 KiB."));
        }
        let mut parser = Self { rest: text, schema, within: None, depth: 0, error };
        let found = read(&mut parser)?;
        if parser.rest.trim().is_empty() { Ok(found) } else { Err(parser.expected("nothing more")) }
    }

    fn expected(&self, what: &str) -> Error {
        refusal(self.error, format!("Expected {what} at `{}`.", self.rest.trim()))
    }

    fn takes(&mut self, sign: char) -> bool {
        self.rest.trim_start().strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let rest = self.rest.trim_start();
        let end = rest.find(|c: char| c.is_whitespace() || "()[]\"".contains(c));
        let word;
        (word, self.rest) = rest.split_at(end.unwrap_or(rest.len()));
        word
    }

    fn takes_word(&mut self, wanted: &str) -> bool {
        let before = self.rest;
        let is_there = self.word().eq_ignore_ascii_case(wanted);
        self.rest = if is_there { self.rest } else { before };
        is_there
    }

    fn any(&mut self) -> Result<Filter> {
        let mut alternatives = Vec::new();
        while alternatives.is_empty() || self.takes_word("or") {
            let mut all = vec![self.one()?];
            while self.takes_word("and") {
                all.push(self.one()?);
            }
            alternatives.push(Filter::All(all));
        }
        Ok(Filter::Any(alternatives))
    }

    fn up_to(&mut self, closing: char) -> Result<Filter> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(refusal(self.error, format!("A filter may be {MAX_DEPTH} levels deep.")));
        }
        let inner = self.any()?;
        self.depth -= 1;
        if self.takes(closing) { Ok(inner) } else { Err(self.expected(&format!("`{closing}`"))) }
    }

    fn one(&mut self) -> Result<Filter> {
        let is_negated = self.takes_word("not");
        if self.takes('(') {
            let inner = self.up_to(')')?;
            return Ok(if is_negated { Filter::Not(inner.into()) } else { inner });
        } else if is_negated {
            return Err(self.expected("`(`"));
        }
        // Entra compares a part after the brackets, which the RFC has only in PATCH.
        Ok(match self.target()? {
            Target { path, filter: Some(filter), part: None } => {
                Filter::Within(path, filter.into())
            }
            Target { path, filter: Some(filter), part: Some(part) } => {
                Filter::Within(path, Filter::All(vec![filter, self.comparison(vec![part])?]).into())
            }
            Target { mut path, filter: None, part } => {
                path.extend(part);
                self.comparison(path)?
            }
        })
    }

    fn target(&mut self) -> Result<Target> {
        let (name, error) = (self.word(), self.error);
        let unknown = |name: &str| refusal(error, format!("There is no attribute `{name}`."));
        let path = self
            .within
            .map_or_else(|| self.schema.resolve(name), |a| schema::descend(a.parts, name));
        let mut path = path.ok_or_else(|| unknown(name))?;
        let Some(last) = path.last().copied().filter(|_| self.takes('[')) else {
            let is_part = matches!(path[..], [.., holder, _] if holder.is_multiple);
            return Ok(Target { part: path.pop_if(|_| is_part), path, filter: None });
        };
        let outer = self.within.replace(last);
        let filter = Some(self.up_to(']')?);
        self.within = outer;
        let part = self.takes('.').then(|| self.word());
        let part = part.map(|name| schema::find(last.parts, name).ok_or_else(|| unknown(name)));
        Ok(Target { path, filter, part: part.transpose()? })
    }

    fn comparison(&mut self, mut path: Path) -> Result<Filter> {
        if self.takes_word("pr") {
            return Ok(Filter::Present(path));
        }
        let no_operator = self.expected("an operator such as `eq`");
        let operator = self.word().to_ascii_lowercase().parse().map_err(|_| no_operator)?;
        let no_value = self.expected("a value in double quotes, true, false or null");
        let value = if self.rest.trim_start().starts_with('"') {
            let mut texts = serde_json::Deserializer::from_str(self.rest).into_iter::<String>();
            let text = texts.next().and_then(Result::ok).filter(|text| !text.contains('\0'));
            self.rest = self.rest.get(texts.byte_offset()..).unwrap_or_default();
            text.map(Value::from)
        } else {
            self.word().to_ascii_lowercase().parse().ok()
        };
        path.extend(path.last().and_then(|last| schema::find(last.parts, "value")));
        let (value, attribute) = value.zip(path.last()).ok_or(no_value)?;
        let unfit = refusal(self.error, format!("{} cannot be compared so.", attribute.name));
        let is_equality = matches!(operator, Operator::Equal | Operator::NotEqual);
        match (attribute.kind, operator, &value) {
            (_, Operator::Equal, Value::Null) => Ok(Filter::Not(Filter::Present(path).into())),
            (_, Operator::NotEqual, Value::Null) => Ok(Filter::Present(path)),
            (Type::Complex, ..) => Err(unfit),
            (Type::Boolean, ..) if !is_equality => Err(unfit),
            (Type::Time, ..) if time(&value).is_none() => Err(unfit),
            _ => {
                let value = attribute.read_one(&value).map_err(|_| unfit)?;
                Ok(Filter::Compare(path, operator, value))
            }
        }
    }
}

impl Target {
    pub fn parse(schema: &Schema, text: &str) -> Result<Self> {
        Parser::whole(schema, text, ErrorCode::ScimInvalidPath, Parser::target)
    }
}

fn time(value: &Value) -> Option<DateTime> {
    value.as_str()?.parse().ok()
}

fn values_at<'a>(document: &'a Value, path: &[&Attribute]) -> Vec<&'a Value> {
    let below = |all: Vec<&'a Value>, step: &&Attribute| {
        all.into_iter().flat_map(|value| items(&value[step.name])).collect()
    };
    path.iter().fold(vec![document], below)
}

fn compare(attribute: &Attribute, has: &Value, operator: Operator, wanted: &Value) -> bool {
    let fold = |value: &Value| match value.as_str() {
        Some(text) if attribute.is_case_exact => text.to_owned(),
        Some(text) => text.to_lowercase(),
        None if value.is_null() => String::new(),
        None => value.to_string(),
    };
    let (left, right) = (fold(has), fold(wanted));
    let order =
        if attribute.kind == Type::Time { time(has).cmp(&time(wanted)) } else { left.cmp(&right) };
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
        Parser::whole(schema, text, ErrorCode::ScimInvalidFilter, Parser::any)
    }

    pub fn matches(&self, document: &Value) -> bool {
        match self {
            Self::Present(path) => !values_at(document, path).is_empty(),
            Self::Compare(path, operator, wanted) => {
                let fits = |has| path.last().is_some_and(|a| compare(a, has, *operator, wanted));
                values_at(document, path).into_iter().any(fits) != (*operator == Operator::NotEqual)
            }
            Self::Within(path, inner) => {
                values_at(document, path).iter().any(|item| inner.matches(item))
            }
            Self::All(all) => all.iter().all(|one| one.matches(document)),
            Self::Any(any) => any.iter().any(|one| one.matches(document)),
            Self::Not(inner) => !inner.matches(document),
        }
    }

    /// The values that whatever matches must have, by dotted name.
    pub fn equalities(&self) -> Vec<(String, &Value)> {
        let dotted = |path: &Path| path.iter().map(|a| a.name).collect::<Vec<_>>().join(".");
        match self {
            Self::Compare(path, Operator::Equal, value) => vec![(dotted(path), value)],
            Self::Within(path, inner) => {
                let below = inner.equalities().into_iter();
                below.map(|(name, value)| (format!("{}.{name}", dotted(path)), value)).collect()
            }
            Self::All(all) => all.iter().flat_map(Self::equalities).collect(),
            Self::Any(any) if any.len() == 1 => any[0].equalities(),
            _ => Vec::new(),
        }
    }

    /// The text that the attribute must equal, which an index can look up.
    pub fn demands(&self, dotted: &str) -> Option<&str> {
        self.equalities().into_iter().find(|(name, _)| name == dotted)?.1.as_str()
    }

    pub fn mentions(&self, name: &str) -> bool {
        match self {
            Self::Present(path) | Self::Compare(path, ..) | Self::Within(path, _) => {
                path[0].name == name
            }
            Self::All(all) | Self::Any(all) => all.iter().any(|one| one.mentions(name)),
            Self::Not(inner) => inner.mentions(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::schema::{ENTERPRISE, USER};
    use super::*;

    #[test]
    fn filters_mean_what_the_rfc_says() {
        let ann = json!({
            "userName": "Ann", "externalId": "Ab", "active": true, "title": "a \"b\" (or) c",
            "emails": [{"type": "work", "value": "a@x.test"},
            {"type": "home", "value": "a@y.test"}],
            "meta": {"created": "2026-01-01T00:30:00Z"}, ENTERPRISE: {"manager": {"value": "7"}},
        });
        let extended = format!("{ENTERPRISE}:manager.value eq 7");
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
    fn a_malformed_filter_is_refused() {
        let deep = format!("{}title pr{}", "(".repeat(33), ")".repeat(33));
        let wrong = r#"|title|title eq|title eq ann|title is "a"|title eq "a|nothing pr|title pr)|not title pr|
            active gt true|name eq "a"|emails[type pr|meta.created gt "soon"|title pr and|é pr|title eq "\u0000""#;
        for text in wrong.split('|').chain([deep.as_str()]) {
            assert_eq!(
                Filter::parse(&USER, text).err().unwrap().code,
                ErrorCode::ScimInvalidFilter,
                "{text}"
            );
        }
    }
}
