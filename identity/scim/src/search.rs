//! What a client asks of a list: a filter, a page, and which attributes it wants.

use foundation::ErrorCode;
use foundation::Result;
use serde_json::{Value, json};

use crate::filter::Filter;
use crate::schema::{ENTERPRISE, Path, Schema};
use crate::{field, items, refusal};

pub const MAX_COUNT: usize = 1000;
const DEFAULT_COUNT: usize = 100;

/// The attributes that an answer is to have.
pub struct Projection {
    urn: &'static str,
    only: Option<Vec<Path>>,
    without: Vec<Path>,
}

impl Projection {
    /// `asked` is a query string's parameters or a search request.
    pub fn of(schema: &Schema, asked: &Value) -> Self {
        let paths = |name| {
            let lists = items(field(asked, name)).iter().filter_map(Value::as_str);
            let names: Vec<_> = lists.flat_map(|list| list.split(',')).collect();
            let known = names.iter().filter_map(|name| schema.resolve(name.trim()));
            (!names.is_empty()).then(|| known.collect::<Vec<_>>())
        };
        let without = paths("excludedAttributes").unwrap_or_default();
        Self { urn: schema.urn, only: paths("attributes"), without }
    }

    pub fn wants(&self, name: &str) -> bool {
        self.only.as_ref().is_none_or(|only| only.iter().any(|path| path[0].name == name))
            && !self.without.iter().any(|path| path.len() == 1 && path[0].name == name)
    }

    pub fn apply(&self, mut document: Value) -> Value {
        let id = document["id"].clone();
        self.prune(&mut document, &mut Vec::new());
        let extension = document.get(ENTERPRISE).map(|_| ENTERPRISE);
        let schemas: Vec<_> = [self.urn].into_iter().chain(extension).collect();
        let mut answer = json!({"schemas": schemas, "id": id});
        if let (Some(answer), Value::Object(rest)) = (answer.as_object_mut(), document) {
            answer.extend(rest);
        }
        answer
    }

    /// Says whether anything is left of the value at `here`.
    fn prune(&self, value: &mut Value, here: &mut Vec<String>) -> bool {
        let overlaps = |path: &Path| path.iter().zip(&*here).all(|(step, name)| step.name == name);
        if self.only.as_ref().is_some_and(|only| !here.is_empty() && !only.iter().any(overlaps))
            || self.without.iter().any(|path| path.len() == here.len() && overlaps(path))
        {
            return false;
        }
        match value {
            Value::Array(all) => {
                all.retain_mut(|item| self.prune(item, here));
                !all.is_empty()
            }
            Value::Object(members) => {
                members.retain(|name, member| {
                    here.push(name.clone());
                    (self.prune(member, here), here.pop()).0
                });
                !members.is_empty()
            }
            other => !other.is_null(),
        }
    }
}

pub struct Search {
    pub filter: Option<Filter>,
    pub projection: Projection,
}

impl Search {
    pub fn of(schema: &Schema, asked: &Value) -> Result<Self> {
        let filter = match field(asked, "filter") {
            Value::Null => None,
            given => Some(Filter::parse(schema, given.as_str().unwrap_or_default())?),
        };
        Ok(Self { filter, projection: Projection::of(schema, asked) })
    }

    pub fn demands(&self, dotted: &str) -> Option<&str> {
        self.filter.as_ref()?.demands(dotted)
    }

    pub fn matches(&self, document: &Value) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.matches(document))
    }
}

/// Counts every match, and keeps those of the page that was asked for.
pub struct Results {
    skip: usize,
    count: usize,
    pub total: usize,
    pub page: Vec<Value>,
}

impl Results {
    pub fn of(asked: &Value) -> Result<Self> {
        let number = |name: &str, default: usize| match field(asked, name) {
            Value::Null => Ok(default),
            given => {
                let number = given.as_i64().or_else(|| given.as_str()?.parse().ok());
                let wrong = || {
                    refusal(ErrorCode::ScimInvalidValue, format!("{name} must be a whole number."))
                };
                number.map(|n| usize::try_from(n).unwrap_or(0)).ok_or_else(wrong)
            }
        };
        let (skip, count) =
            (number("startIndex", 1)?.saturating_sub(1), number("count", DEFAULT_COUNT)?);
        Ok(Self { skip, count: count.min(MAX_COUNT), total: 0, page: Vec::new() })
    }

    /// Of the matches still to come: how many lie before the page, and how many it has room for.
    pub fn window(&self) -> (usize, usize) {
        (self.skip.saturating_sub(self.total), self.count - self.page.len())
    }

    /// Counts a match, and says whether it belongs on the page.
    pub fn takes_next(&mut self) -> bool {
        let (before, room) = self.window();
        self.total += 1;
        before == 0 && room > 0
    }

    pub fn into_list(self) -> Value {
        list(self.total, self.skip + 1, self.page)
    }
}

pub fn list(total: usize, start: usize, page: Vec<Value>) -> Value {
    json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
        "totalResults": total,
        "startIndex": start,
        "itemsPerPage": page.len(),
        "Resources": page,
    })
}
