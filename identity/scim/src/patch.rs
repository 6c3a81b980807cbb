//! Parses and applies PATCH requests (RFC 7644 section 3.5.2), including the nonstandard forms that
//! Entra and Okta send.

use std::collections::HashSet;

use foundation::{ErrorCode, Result};
use serde_json::{Value, json};

use crate::filter::{Filter, Target};
use crate::schema::{Attribute, ENTERPRISE_URN, Schema, Type};
use crate::{field, items, schema, scim_error};

const MAX_OPERATIONS: usize = 1000;
/// The most items in a user's multi-valued attribute. Each operation scans all of them, so this
/// limits the work of one request. A group's `members` are not limited.
const MAX_ITEMS: usize = 500;

foundation::text_enum! {
    Op {
        Add = "add",
        Replace = "replace",
        Remove = "remove",
    }
}

/// One operation of a PATCH request, with its path resolved.
pub struct Operation {
    pub op: Op,
    pub target: Target,
    pub value: Value,
}

/// Parses the body of a PATCH request. An operation without a path is expanded into one operation
/// for each attribute of its value.
pub fn parse(schema: &Schema, body: &Value) -> Result<Vec<Operation>> {
    let requested = items(field(body, "Operations"));
    if !(1..=MAX_OPERATIONS).contains(&requested.len()) {
        let detail = format!("Operations must list 1 to {MAX_OPERATIONS}.");
        return Err(scim_error(ErrorCode::ScimInvalidSyntax, detail));
    }

    let mut operations = Vec::new();
    for operation in requested {
        let op = field(operation, "op").as_str().unwrap_or_default().to_ascii_lowercase().parse();
        let op = op.map_err(|problem| {
            scim_error(ErrorCode::ScimInvalidSyntax, format!("op {problem}."))
        })?;
        let value = field(operation, "value");
        let Some(path) = field(operation, "path").as_str().filter(|path| !path.is_empty()) else {
            operations.extend(expand_without_path(schema, op, value)?);
            continue;
        };
        if is_ignored(schema, path) {
            continue;
        }
        let target = Target::parse(schema, path)?;
        if target.is_read_only() {
            let detail = format!("{path} cannot be changed.");
            return Err(scim_error(ErrorCode::ScimMutability, detail));
        }
        operations.push(Operation { op, target, value: value.clone() });
    }
    Ok(operations)
}

/// Whether `path` is the password, or belongs to an unknown extension. POST and PUT ignore these
/// too. Rejecting them would also reject a deactivation that is sent in the same request.
fn is_ignored(schema: &Schema, path: &str) -> bool {
    let path = path.to_ascii_lowercase();
    let is_in = |urn: &str| path.starts_with(&urn.to_ascii_lowercase());
    let is_unknown_extension =
        path.starts_with("urn:") && !is_in(schema.urn) && !is_in(ENTERPRISE_URN);
    path == "password" || is_unknown_extension
}

/// Returns an operation for each attribute of `value`, skipping unknown and read-only attributes.
fn expand_without_path(schema: &Schema, op: Op, value: &Value) -> Result<Vec<Operation>> {
    if op == Op::Remove {
        return Err(scim_error(ErrorCode::ScimNoTarget, "A remove needs a path."));
    }
    let Value::Object(attributes) = value else {
        let detail = "Without a path, value must be an object.";
        return Err(scim_error(ErrorCode::ScimInvalidValue, detail));
    };
    let operations = attributes.iter().filter_map(|(path, value)| {
        let target = Target::parse(schema, path).ok().filter(|target| !target.is_read_only())?;
        Some(Operation { op, target, value: value.clone() })
    });
    Ok(operations.collect())
}

impl Target {
    fn is_read_only(&self) -> bool {
        self.path.iter().chain(&self.sub_attribute).any(|attribute| attribute.is_read_only)
    }
}

/// Applies the operations in order, and returns the normalized document.
pub fn apply(schema: &Schema, mut document: Value, operations: &[Operation]) -> Result<Value> {
    for operation in operations {
        let target = &operation.target;
        let Some(attribute) = target.path.last() else { continue };
        let slot = target.path.iter().fold(&mut document, |parent, step| &mut parent[step.name]);

        if target.filter.is_none() && target.sub_attribute.is_none() {
            operation.apply_to_attribute(attribute, slot)?;
        } else if attribute.is_multi_valued {
            operation.apply_to_items(attribute, slot)?;
        } else {
            let detail = format!("{} has only one value.", attribute.name);
            return Err(scim_error(ErrorCode::ScimInvalidPath, detail));
        }

        if attribute.is_required && slot.is_null() {
            let detail = format!("{} is required.", attribute.name);
            return Err(scim_error(ErrorCode::ScimMutability, detail));
        }
        if attribute.name != "members" && items(slot).len() > MAX_ITEMS {
            let detail = format!("{} may have {MAX_ITEMS} items.", attribute.name);
            return Err(scim_error(ErrorCode::ScimInvalidValue, detail));
        }
    }
    schema.normalize(&document)
}

/// Writes `given` into `slot`. A complex value keeps the sub-attributes that `given` omits.
fn merge(attribute: &Attribute, slot: &mut Value, given: &Value) -> Result<()> {
    let Some(members) = given.as_object().filter(|_| attribute.kind == Type::Complex) else {
        *slot = attribute.normalize_single(given)?;
        return Ok(());
    };
    for (name, value) in members {
        if let Some(sub_attribute) = schema::find(attribute.sub_attributes, name) {
            merge(sub_attribute, &mut slot[sub_attribute.name], value)?;
        }
    }
    Ok(())
}

/// If one of the `changed` items is primary, clears `primary` on all other items. The last such
/// item wins.
fn keep_one_primary(values: &mut [Value], changed: &[usize]) {
    let is_primary = |item: &Value| item["primary"] == true;
    let Some(primary) = changed.iter().copied().rfind(|index| is_primary(&values[*index])) else {
        return;
    };
    for (index, item) in values.iter_mut().enumerate() {
        if index != primary && is_primary(item) {
            item["primary"] = false.into();
        }
    }
}

impl Operation {
    /// Applies an operation whose path is a whole attribute. `slot` holds that attribute's value.
    fn apply_to_attribute(&self, attribute: &Attribute, slot: &mut Value) -> Result<()> {
        if !attribute.is_multi_valued {
            let value = if self.op == Op::Remove { &Value::Null } else { &self.value };
            return merge(attribute, slot, value);
        }

        let given = attribute.normalize(&self.value)?;
        let mut values = take_items(slot);
        match self.op {
            Op::Replace => values = items(&given).to_vec(),
            Op::Remove if self.value.is_null() => values.clear(),
            // Entra lists the members to remove in `value`. By the RFC, this would remove all.
            Op::Remove => {
                let key =
                    |item: &Value| item.get("value").unwrap_or(item).to_string().to_lowercase();
                let to_remove: HashSet<_> = items(&given).iter().map(key).collect();
                values.retain(|item| !to_remove.contains(&key(item)));
            }
            Op::Add => {
                let mut present: HashSet<_> = values.iter().cloned().collect();
                let mut added = Vec::new();
                for item in items(&given) {
                    if present.insert(item.clone()) {
                        added.push(values.len());
                        values.push(item.clone());
                    }
                }
                keep_one_primary(&mut values, &added);
            }
        }
        *slot = values.into();
        Ok(())
    }

    /// Applies an operation whose path selects items of a multi-valued attribute, or a
    /// sub-attribute of those items.
    fn apply_to_items(&self, attribute: &Attribute, slot: &mut Value) -> Result<()> {
        let Target { filter, sub_attribute, .. } = &self.target;
        let is_selected = |item: &Value| filter.as_ref().is_none_or(|filter| filter.matches(item));
        let mut values = take_items(slot);

        if self.op == Op::Remove && sub_attribute.is_none() {
            values.retain(|item| !is_selected(item));
        } else if self.op != Op::Remove && !values.iter().any(is_selected) {
            // Entra sets `emails[type eq "work"].value` even if there is no such item, so
            // create the item that the filter describes.
            let mut new_item = json!({});
            for (name, value) in filter.iter().flat_map(Filter::equalities) {
                new_item[name] = value.clone();
            }
            if !is_selected(&new_item) {
                let detail = format!("No item of {} matches.", attribute.name);
                return Err(scim_error(ErrorCode::ScimNoTarget, detail));
            }
            values.push(new_item);
        }

        let selected: Vec<_> =
            (0..values.len()).filter(|index| is_selected(&values[*index])).collect();
        for &index in &selected {
            let item = &mut values[index];
            match (sub_attribute, self.op) {
                (Some(sub_attribute), Op::Remove) => item[sub_attribute.name] = Value::Null,
                (Some(sub_attribute), _) => {
                    item[sub_attribute.name] = sub_attribute.normalize(&self.value)?
                }
                (None, _) => match attribute.normalize_single(&self.value)? {
                    Value::Null => *item = Value::Null,
                    given => merge(attribute, item, &given)?,
                },
            }
        }
        keep_one_primary(&mut values, &selected);
        *slot = values.into();
        Ok(())
    }
}

fn take_items(slot: &mut Value) -> Vec<Value> {
    if let Value::Array(values) = slot.take() { values } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::USER;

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
        let expected = json!({"userName": "ann", ENTERPRISE_URN: {"manager": {"value": "7"}},
            "name": {"givenName": "Ann", "familyName": "Ray", "middleName": "B"},
            "emails": [{"type": "home", "value": "a@y.test", "primary": false},
                       {"type": "work", "value": "a@x.test", "primary": true}]});
        assert_eq!(ann.unwrap(), expected);
    }

    #[test]
    fn an_invalid_operation_fails_with_its_scim_type() {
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
            assert_eq!(patched(json!([operation])).unwrap_err().code(), code, "{operation}");
        }
    }
}
