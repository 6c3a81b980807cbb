//! The parameters of a SCIM query: a filter, a page, and which attributes to return.

use foundation::{ErrorCode, Result};
use serde_json::{Value, json};

use crate::filter::Filter;
use crate::schema::{ENTERPRISE_URN, Path, Schema};
use crate::{field, items, scim_error};

pub const MAX_COUNT: usize = 1000;
const DEFAULT_COUNT: usize = 100;

/// Which attributes a response includes (RFC 7644 section 3.9).
pub struct Projection {
    urn: &'static str,
    /// The `attributes` parameter. `None` includes every attribute.
    included: Option<Vec<Path>>,
    /// The `excludedAttributes` parameter.
    excluded: Vec<Path>,
}

impl Projection {
    /// `params` is a query string's parameters, or the body of a search request. Unknown attribute
    /// names are ignored.
    pub fn from_params(schema: &Schema, params: &Value) -> Self {
        let paths = |name| {
            let lists = items(field(params, name)).iter().filter_map(Value::as_str);
            let names: Vec<_> = lists.flat_map(|list| list.split(',')).collect();
            let known = names.iter().filter_map(|name| schema.resolve(name.trim()));
            (!names.is_empty()).then(|| known.collect::<Vec<_>>())
        };
        let excluded = paths("excludedAttributes").unwrap_or_default();
        Self { urn: schema.urn, included: paths("attributes"), excluded }
    }

    /// Whether the response includes any part of a top-level attribute.
    pub fn includes(&self, name: &str) -> bool {
        let starts_with_name = |path: &Path| path[0].name == name;
        let is_included =
            self.included.as_ref().is_none_or(|paths| paths.iter().any(starts_with_name));
        let is_excluded =
            self.excluded.iter().any(|path| path.len() == 1 && starts_with_name(path));
        is_included && !is_excluded
    }

    /// Returns the requested attributes of a resource, always with `schemas` and `id`.
    pub fn apply(&self, mut document: Value) -> Value {
        let id = document["id"].clone();
        self.prune(&mut document, &mut Vec::new());
        let extension = document.get(ENTERPRISE_URN).map(|_| ENTERPRISE_URN);
        let schemas: Vec<_> = [self.urn].into_iter().chain(extension).collect();
        let mut response = json!({"schemas": schemas, "id": id});
        if let (Some(response), Value::Object(rest)) = (response.as_object_mut(), document) {
            response.extend(rest);
        }
        response
    }

    /// Removes the unwanted and empty parts of `value`, which is at `position` in the document.
    /// Returns whether anything is left.
    fn prune(&self, value: &mut Value, position: &mut Vec<String>) -> bool {
        let overlaps =
            |path: &Path| path.iter().zip(&*position).all(|(step, name)| step.name == name);
        let is_included = position.is_empty()
            || self.included.as_ref().is_none_or(|paths| paths.iter().any(overlaps));
        let is_excluded =
            self.excluded.iter().any(|path| path.len() == position.len() && overlaps(path));
        if !is_included || is_excluded {
            return false;
        }
        match value {
            Value::Array(elements) => {
                elements.retain_mut(|item| self.prune(item, position));
                !elements.is_empty()
            }
            Value::Object(members) => {
                members.retain(|name, member| {
                    position.push(name.clone());
                    let keep = self.prune(member, position);
                    position.pop();
                    keep
                });
                !members.is_empty()
            }
            other => !other.is_null(),
        }
    }
}

/// A query for one type of resource.
pub struct Search {
    pub filter: Option<Filter>,
    pub projection: Projection,
}

impl Search {
    pub fn from_params(schema: &Schema, params: &Value) -> Result<Self> {
        let filter = match field(params, "filter") {
            Value::Null => None,
            given => Some(Filter::parse(schema, given.as_str().unwrap_or_default())?),
        };
        Ok(Self { filter, projection: Projection::from_params(schema, params) })
    }

    /// See [`Filter::required_value`].
    pub fn required_value(&self, dotted: &str) -> Option<&str> {
        self.filter.as_ref()?.required_value(dotted)
    }

    pub fn matches(&self, document: &Value) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.matches(document))
    }
}

/// Counts every match of a query, and keeps the matches on the requested page.
pub struct Results {
    offset: usize,
    count: usize,
    pub total: usize,
    pub page: Vec<Value>,
}

impl Results {
    pub fn from_params(params: &Value) -> Result<Self> {
        // `startIndex` counts from 1.
        let offset = integer_param(params, "startIndex", 1)?.saturating_sub(1);
        let count = integer_param(params, "count", DEFAULT_COUNT)?;
        Ok(Self { offset, count: count.min(MAX_COUNT), total: 0, page: Vec::new() })
    }

    /// Returns how many more matches to skip before the page starts, and how many more fit on it.
    pub fn window(&self) -> (usize, usize) {
        (self.offset.saturating_sub(self.total), self.count - self.page.len())
    }

    /// Counts a match, and returns whether it belongs on the page.
    pub fn count_match(&mut self) -> bool {
        let (to_skip, room) = self.window();
        self.total += 1;
        to_skip == 0 && room > 0
    }

    pub fn into_list(self) -> Value {
        list_response(self.total, self.offset + 1, self.page)
    }
}

/// Reads a number, which is a string if it comes from a query string. Negative numbers become 0.
fn integer_param(params: &Value, name: &str, default: usize) -> Result<usize> {
    let value = field(params, name);
    if value.is_null() {
        return Ok(default);
    }
    let Some(number) = value.as_i64().or_else(|| value.as_str()?.parse().ok()) else {
        let detail = format!("{name} must be a whole number.");
        return Err(scim_error(ErrorCode::ScimInvalidValue, detail));
    };
    Ok(usize::try_from(number).unwrap_or(0))
}

/// Returns a `ListResponse` (RFC 7644 section 3.4.2).
pub fn list_response(total: usize, start: usize, page: Vec<Value>) -> Value {
    json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
        "totalResults": total,
        "startIndex": start,
        "itemsPerPage": page.len(),
        "Resources": page,
    })
}
