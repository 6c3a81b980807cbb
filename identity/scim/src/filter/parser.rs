//! A recursive-descent parser for SCIM filters and PATCH paths (RFC 7644 figures 1 and 7).

use foundation::{Error, ErrorCode, Result};
use serde_json::Value;

use super::{Filter, Operator, Target, parse_time};
use crate::schema::{self, Attribute, Path, Schema, Type};
use crate::scim_error;

const MAX_BYTES: usize = 16 * 1024;
/// Limits the nesting of brackets, so that a filter cannot overflow the stack.
const MAX_DEPTH: usize = 32;

pub(super) struct Parser<'a> {
    /// The input that has not been consumed yet.
    rest: &'a str,
    schema: &'a Schema,
    /// Inside `attribute[...]`, that attribute. Names then refer to its sub-attributes.
    parent: Option<&'static Attribute>,
    depth: usize,
    /// The code of every error: `invalidFilter` for a filter, `invalidPath` for a path.
    error_code: ErrorCode,
}

impl<'a> Parser<'a> {
    /// Parses `text` with `rule`, and fails if any input is left over.
    pub(super) fn parse_all<T>(
        schema: &'a Schema,
        text: &'a str,
        error_code: ErrorCode,
        rule: fn(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if text.len() > MAX_BYTES {
            return Err(scim_error(error_code, "A filter or path may take at most 16 KiB."));
        }
        let mut parser = Self { rest: text, schema, parent: None, depth: 0, error_code };
        let parsed = rule(&mut parser)?;
        if !parser.rest.trim().is_empty() {
            return Err(parser.expected("nothing more"));
        }
        Ok(parsed)
    }

    /// Returns a syntax error that quotes the input from the current position.
    fn expected(&self, what: &str) -> Error {
        scim_error(self.error_code, format!("Expected {what} at `{}`.", self.rest.trim()))
    }

    fn unknown_attribute(&self, name: &str) -> Error {
        scim_error(self.error_code, format!("There is no attribute `{name}`."))
    }

    /// Consumes `symbol` if it comes next, and returns whether it did.
    fn accept(&mut self, symbol: char) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(symbol) else { return false };
        self.rest = rest;
        true
    }

    /// Consumes the text up to the next space, bracket or quote.
    fn next_word(&mut self) -> &'a str {
        let input = self.rest.trim_start();
        let end = input.find(|c: char| c.is_whitespace() || "()[]\"".contains(c));
        let (word, rest) = input.split_at(end.unwrap_or(input.len()));
        self.rest = rest;
        word
    }

    /// Consumes `keyword`, in any letter case, if it comes next, and returns whether it did.
    fn accept_keyword(&mut self, keyword: &str) -> bool {
        let start = self.rest;
        if self.next_word().eq_ignore_ascii_case(keyword) {
            return true;
        }
        self.rest = start;
        false
    }

    /// Parses terms joined by `and` and `or`. `and` binds more tightly.
    pub(super) fn expression(&mut self) -> Result<Filter> {
        let mut alternatives = vec![self.conjunction()?];
        while self.accept_keyword("or") {
            alternatives.push(self.conjunction()?);
        }
        Ok(Filter::Or(alternatives))
    }

    fn conjunction(&mut self) -> Result<Filter> {
        let mut terms = vec![self.term()?];
        while self.accept_keyword("and") {
            terms.push(self.term()?);
        }
        Ok(Filter::And(terms))
    }

    /// Parses the expression after an opening bracket, and the `closing` bracket.
    fn nested_expression(&mut self, closing: char) -> Result<Filter> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            let detail = format!("A filter may be {MAX_DEPTH} levels deep.");
            return Err(scim_error(self.error_code, detail));
        }
        let inner = self.expression()?;
        self.depth -= 1;
        if !self.accept(closing) {
            return Err(self.expected(&format!("`{closing}`")));
        }
        Ok(inner)
    }

    /// Parses `(...)`, `not (...)`, `attribute[...]` or a comparison.
    fn term(&mut self) -> Result<Filter> {
        let is_negated = self.accept_keyword("not");
        if self.accept('(') {
            let inner = self.nested_expression(')')?;
            return Ok(if is_negated { Filter::Not(inner.into()) } else { inner });
        }
        if is_negated {
            return Err(self.expected("`(`"));
        }

        let Target { mut path, filter, sub_attribute } = self.target()?;
        match (filter, sub_attribute) {
            (None, _) => {
                path.extend(sub_attribute);
                self.comparison(path)
            }
            (Some(filter), None) => Ok(Filter::ValuePath(path, filter.into())),
            // Entra sends `emails[type eq "work"].value eq "..."`. The RFC allows a
            // sub-attribute after the brackets only in a PATCH path.
            (Some(filter), Some(sub_attribute)) => {
                let comparison = self.comparison(vec![sub_attribute])?;
                Ok(Filter::ValuePath(path, Filter::And(vec![filter, comparison]).into()))
            }
        }
    }

    /// Parses an attribute's name, and then an optional `[filter]` and `.subAttribute`.
    pub(super) fn target(&mut self) -> Result<Target> {
        let name = self.next_word();
        let path = match self.parent {
            Some(parent) => schema::resolve_dotted(parent.sub_attributes, name),
            None => self.schema.resolve(name),
        };
        let mut path = path.ok_or_else(|| self.unknown_attribute(name))?;

        if let Some(attribute) = path.last().copied()
            && self.accept('[')
        {
            return self.filtered_target(path, attribute);
        }
        let is_in_list = matches!(path[..], [.., parent, _] if parent.is_multi_valued);
        let sub_attribute = if is_in_list { path.pop() } else { None };
        Ok(Target { path, filter: None, sub_attribute })
    }

    /// Parses what follows `attribute[`.
    fn filtered_target(&mut self, path: Path, attribute: &'static Attribute) -> Result<Target> {
        let outer_parent = self.parent.replace(attribute);
        let filter = Some(self.nested_expression(']')?);
        self.parent = outer_parent;

        let mut sub_attribute = None;
        if self.accept('.') {
            let name = self.next_word();
            let found = schema::find(attribute.sub_attributes, name);
            sub_attribute = Some(found.ok_or_else(|| self.unknown_attribute(name))?);
        }
        Ok(Target { path, filter, sub_attribute })
    }

    /// Parses a JSON string, number, boolean or null.
    fn literal(&mut self) -> Option<Value> {
        if !self.rest.trim_start().starts_with('"') {
            return self.next_word().to_ascii_lowercase().parse().ok();
        }
        let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter::<String>();
        // The text may be used in a query, and PostgreSQL does not accept NUL in text.
        let text = strings.next().and_then(Result::ok).filter(|text| !text.contains('\0'));
        self.rest = self.rest.get(strings.byte_offset()..).unwrap_or_default();
        text.map(Value::from)
    }

    /// Parses what follows an attribute's name: `pr`, or an operator and a value.
    fn comparison(&mut self, mut path: Path) -> Result<Filter> {
        if self.accept_keyword("pr") {
            return Ok(Filter::Present(path));
        }
        // Each error is created before its input is consumed, so that it quotes that input.
        let no_operator = self.expected("an operator such as `eq`");
        let operator = self.next_word().to_ascii_lowercase().parse().map_err(|_| no_operator)?;
        let no_value = self.expected("a value in double quotes, true, false or null");
        let value = self.literal();

        // Comparing a complex attribute, as in `emails co "x"`, compares its `value`.
        path.extend(path.last().and_then(|last| schema::find(last.sub_attributes, "value")));
        let (value, attribute) = value.zip(path.last()).ok_or(no_value)?;

        let not_comparable =
            scim_error(self.error_code, format!("{} cannot be compared so.", attribute.name));
        let is_equality = matches!(operator, Operator::Equal | Operator::NotEqual);
        match (attribute.kind, operator, &value) {
            (_, Operator::Equal, Value::Null) => Ok(Filter::Not(Filter::Present(path).into())),
            (_, Operator::NotEqual, Value::Null) => Ok(Filter::Present(path)),
            (Type::Complex, ..) => Err(not_comparable),
            (Type::Boolean, ..) if !is_equality => Err(not_comparable),
            (Type::DateTime, ..) if parse_time(&value).is_none() => Err(not_comparable),
            _ => {
                let value = attribute.normalize_single(&value).map_err(|_| not_comparable)?;
                Ok(Filter::Compare(path, operator, value))
            }
        }
    }
}
