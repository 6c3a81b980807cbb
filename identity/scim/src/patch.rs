//! PATCH (RFC 7644 section 3.5.2), as Entra and Okta send it too.

use foundation::ErrorCode;
use foundation::Result;
use serde_json::{Value, json};

use crate::filter::Target;
use crate::schema::{Attribute, ENTERPRISE, Schema, Type};
use crate::{field, items, refusal, schema};

const MAX_OPERATIONS: usize = 1000;
/// Of one attribute of a user, since an operation takes time for each.
const MAX_ITEMS: usize = 500;

foundation::text_enum! {
    Verb {
        Add = "add",
        Replace = "replace",
        Remove = "remove",
    }
}

pub struct Operation {
    pub verb: Verb,
    pub target: Target,
    pub value: Value,
}

/// An operation without a path becomes one for each attribute of its value.
pub fn parse(schema: &Schema, body: &Value) -> Result<Vec<Operation>> {
    let (given, mut all) = (items(field(body, "Operations")), Vec::new());
    if !(1..=MAX_OPERATIONS).contains(&given.len()) {
        return Err(refusal(
            ErrorCode::ScimInvalidSyntax,
            format!("Operations must list 1 to {MAX_OPERATIONS}."),
        ));
    }
    for operation in given {
        let verb = field(operation, "op").as_str().unwrap_or_default().to_ascii_lowercase().parse();
        let verb =
            verb.map_err(|why| refusal(ErrorCode::ScimInvalidSyntax, format!("op {why}.")))?;
        let value = field(operation, "value");
        match (field(operation, "path").as_str().filter(|path| !path.is_empty()), value) {
            (Some(path), _) if is_ignored(schema, path) => {}
            (Some(path), _) => {
                let target = Target::parse(schema, path)?;
                if target.is_read_only() {
                    return Err(refusal(
                        ErrorCode::ScimMutability,
                        format!("{path} cannot be changed."),
                    ));
                }
                all.push(Operation { verb, target, value: value.clone() });
            }
            (None, _) if verb == Verb::Remove => {
                return Err(refusal(ErrorCode::ScimNoTarget, "A remove needs a path."));
            }
            (None, Value::Object(members)) => {
                all.extend(members.iter().filter_map(|(path, value)| {
                    let target = Target::parse(schema, path).ok().filter(|t| !t.is_read_only())?;
                    Some(Operation { verb, target, value: value.clone() })
                }))
            }
            (None, _) => {
                return Err(refusal(
                    ErrorCode::ScimInvalidValue,
                    "Without a path, value must be an object.",
                ));
            }
        }
    }
    Ok(all)
}

/// As in POST and PUT. Refusing these would also refuse a deactivation that comes with them.
fn is_ignored(schema: &Schema, path: &str) -> bool {
    let path = path.to_ascii_lowercase();
    let is_ours = |urn: &&str| path.starts_with(&urn.to_ascii_lowercase());
    let ours = [schema.urn, ENTERPRISE];
    path == "password" || (path.starts_with("urn:") && !ours.iter().any(is_ours))
}

impl Target {
    fn is_read_only(&self) -> bool {
        self.path.iter().chain(&self.part).any(|attribute| attribute.is_read_only)
    }
}

/// The document after all of them.
pub fn apply(schema: &Schema, mut document: Value, operations: &[Operation]) -> Result<Value> {
    for operation in operations {
        let Some(attribute) = operation.target.path.last() else { continue };
        let slot = operation.target.path.iter().fold(&mut document, |at, step| &mut at[step.name]);
        match operation {
            Operation { target: Target { filter: None, part: None, .. }, .. } => {
                operation.on_whole(attribute, slot)?
            }
            _ if attribute.is_multiple => operation.on_items(attribute, slot)?,
            _ => {
                return Err(refusal(
                    ErrorCode::ScimInvalidPath,
                    format!("{} has only one value.", attribute.name),
                ));
            }
        }
        if attribute.is_required && slot.is_null() {
            return Err(refusal(
                ErrorCode::ScimMutability,
                format!("{} is required.", attribute.name),
            ));
        } else if attribute.name != "members" && items(slot).len() > MAX_ITEMS {
            return Err(refusal(
                ErrorCode::ScimInvalidValue,
                format!("{} may have {MAX_ITEMS} items.", attribute.name),
            ));
        }
    }
    schema.read(&document)
}

/// Sets the parts that are given, and leaves the others.
fn merge(attribute: &Attribute, slot: &mut Value, given: &Value) -> Result<()> {
    let Some(members) = given.as_object().filter(|_| attribute.kind == Type::Complex) else {
        return attribute.read_one(given).map(|value| *slot = value);
    };
    for (name, value) in members {
        if let Some(part) = schema::find(attribute.parts, name) {
            merge(part, &mut slot[part.name], value)?;
        }
    }
    Ok(())
}

/// Only one item is primary: that among `changed`.
fn settle_primary(all: &mut [Value], changed: &[usize]) {
    if let Some(chosen) = changed.iter().copied().rfind(|at| all[*at]["primary"] == true) {
        let others = all
            .iter_mut()
            .enumerate()
            .filter(|(at, item)| *at != chosen && item["primary"] == true);
        others.for_each(|(_, item)| item["primary"] = false.into());
    }
}

impl Operation {
    fn on_whole(&self, attribute: &Attribute, slot: &mut Value) -> Result<()> {
        if !attribute.is_multiple {
            return merge(
                attribute,
                slot,
                if self.verb == Verb::Remove { &Value::Null } else { &self.value },
            );
        }
        let (given, mut all) = (attribute.read(&self.value)?, into_items(slot));
        match self.verb {
            Verb::Replace => all = items(&given).to_vec(),
            Verb::Remove if self.value.is_null() => all.clear(),
            // Entra lists the members to remove, where the RFC would remove them all.
            Verb::Remove => {
                let key =
                    |item: &Value| item.get("value").unwrap_or(item).to_string().to_lowercase();
                let listed: std::collections::HashSet<_> = items(&given).iter().map(key).collect();
                all.retain(|item| !listed.contains(&key(item)));
            }
            Verb::Add => {
                let (before, mut seen) =
                    (all.len(), all.iter().cloned().collect::<std::collections::HashSet<_>>());
                all.extend(
                    items(&given).iter().filter(|item| seen.insert((*item).clone())).cloned(),
                );
                let added: Vec<_> = (before..all.len()).collect();
                settle_primary(&mut all, &added);
            }
        }
        *slot = all.into();
        Ok(())
    }

    fn on_items(&self, attribute: &Attribute, slot: &mut Value) -> Result<()> {
        let (Target { filter, part, .. }, mut all) = (&self.target, into_items(slot));
        let fits = |item: &Value| filter.as_ref().is_none_or(|filter| filter.matches(item));
        if self.verb == Verb::Remove && part.is_none() {
            all.retain(|item| !fits(item));
        } else if self.verb != Verb::Remove && !all.iter().any(fits) {
            // Entra sets `emails[type eq "work"].value` whether or not there is such an item.
            let mut new = json!({});
            for (name, value) in filter.iter().flat_map(|filter| filter.equalities()) {
                new[name] = value.clone();
            }
            if !fits(&new) {
                return Err(refusal(
                    ErrorCode::ScimNoTarget,
                    format!("No item of {} matches.", attribute.name),
                ));
            }
            all.push(new);
        }
        let chosen: Vec<_> = (0..all.len()).filter(|at| fits(&all[*at])).collect();
        for &at in &chosen {
            match (part, self.verb) {
                (Some(part), Verb::Remove) => all[at][part.name] = Value::Null,
                (Some(part), _) => all[at][part.name] = part.read(&self.value)?,
                (None, _) => match attribute.read_one(&self.value)? {
                    Value::Null => all[at] = Value::Null,
                    given => merge(attribute, &mut all[at], &given)?,
                },
            }
        }
        settle_primary(&mut all, &chosen);
        *slot = all.into();
        Ok(())
    }
}

fn into_items(slot: &mut Value) -> Vec<Value> {
    if let Value::Array(all) = slot.take() { all } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::super::schema::{ENTERPRISE, USER};
    use super::*;

    fn patched(operations: Value) -> Result<Value> {
        let ann = json!({"userName": "ann", "name": {"givenName": "Ann", "familyName": "Lee"},
            "emails": [{"type": "home", "value": "a@y.test", "primary": true}]});
        apply(&USER, ann, &parse(&USER, &json!({"operations": operations}))?)
    }

    #[test]
    fn operations_change_only_what_they_name() {
        let ann = patched(json!([
            {"op": "Add", "path": "emails[type eq \"work\"].value", "value": "a@x.test"},
            {"op": "Replace", "path": "emails[type eq \"work\"].primary", "value": "True"},
            {"op": "replace", "value": {"NAME.familyName": "Ray", "id": "1", "unknown": 1}},
            {"op": "add", "path": "name", "value": {"middleName": "B"}},
            {"op": "Add", "path": "manager", "value": [{"value": "7"}]},
            {"op": "remove", "path": "phoneNumbers[type eq \"work\"]"},
        ]));
        let expected = json!({"userName": "ann", ENTERPRISE: {"manager": {"value": "7"}},
            "name": {"givenName": "Ann", "familyName": "Ray", "middleName": "B"},
            "emails": [{"type": "home", "value": "a@y.test", "primary": false},
                       {"type": "work", "value": "a@x.test", "primary": true}]});
        assert_eq!(ann.unwrap(), expected);
    }

    #[test]
    fn a_wrong_operation_has_its_scim_type() {
        for (operation, code) in [
            (json!({"op": "move", "path": "title"}), ErrorCode::ScimInvalidSyntax),
            (json!({"op": "remove"}), ErrorCode::ScimNoTarget),
            (json!({"op": "remove", "path": "userName"}), ErrorCode::ScimMutability),
            (json!({"op": "add", "path": "meta.created", "value": "x"}), ErrorCode::ScimMutability),
            (json!({"op": "add", "path": "colour", "value": "x"}), ErrorCode::ScimInvalidPath),
            (
                json!({"op": "add", "path": "name[givenName pr].givenName", "value": "x"}),
                ErrorCode::ScimInvalidPath,
            ),
            (json!({"op": "add", "path": "active", "value": "maybe"}), ErrorCode::ScimInvalidValue),
            (
                json!({"op": "replace", "path": "emails[value co \"z\"].type", "value": "x"}),
                ErrorCode::ScimNoTarget,
            ),
        ] {
            assert_eq!(patched(json!([operation])).unwrap_err().code, code, "{operation}");
        }
    }
}
