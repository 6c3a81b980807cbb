//! Turns an OpenAPI document into the sections and tables of the API reference page.

use askama::Template;
use serde_json::Value;

/// utoipa names the schema of `Page<Tenant>` `Page_Tenant`.
const PAGE_SCHEMA_PREFIX: &str = "Page_";

#[derive(Template)]
#[template(path = "console/reference.html")]
pub struct ReferencePage<'a> {
    description: &'a str,
    /// Each tag, with its operations.
    sections: Vec<(&'a str, Vec<Operation<'a>>)>,
    schemas: Vec<Schema<'a>>,
}

struct Operation<'a> {
    method: String,
    path: &'a str,
    summary: &'a str,
    description: &'a str,
    parameters: Vec<Field<'a>>,
    request_body: Option<TypeName>,
    status: &'a str,
    response_body: Option<TypeName>,
}

struct Schema<'a> {
    name: &'a str,
    description: &'a str,
    enum_values: Vec<&'a str>,
    fields: Vec<Field<'a>>,
}

/// A property of a schema, or a parameter of an operation.
struct Field<'a> {
    name: &'a str,
    kind: TypeName,
    required: bool,
    description: &'a str,
}

/// A type in words, such as "list of Tenant".
struct TypeName {
    text: String,
    /// The name of the schema to link to.
    schema: Option<String>,
}

impl<'a> ReferencePage<'a> {
    pub fn new(document: &'a Value) -> Self {
        let sections = items(&document["tags"])
            .map(|tag| text(&tag["name"]))
            .map(|tag| (tag, operations_with_tag(document, tag)))
            .collect();
        let schemas = entries(&document["components"]["schemas"])
            .filter(|(name, _)| !name.starts_with(PAGE_SCHEMA_PREFIX))
            .map(|(name, schema)| Schema::new(document, name, schema))
            .collect();
        Self { description: text(&document["info"]["description"]), sections, schemas }
    }
}

fn operations_with_tag<'a>(document: &'a Value, tag: &str) -> Vec<Operation<'a>> {
    let mut operations = Vec::new();
    for (path, path_item) in entries(&document["paths"]) {
        for (method, spec) in entries(path_item) {
            if spec["tags"][0] == tag {
                operations.push(Operation::new(path, method, spec));
            }
        }
    }
    operations
}

impl<'a> Operation<'a> {
    fn new(path: &'a str, method: &str, spec: &'a Value) -> Self {
        // The first response is the successful one.
        let (status, response) = entries(&spec["responses"]).next().unwrap_or(("", &Value::Null));
        let parameters = items(&spec["parameters"])
            .filter(|parameter| parameter["in"] != "path")
            .map(Field::from_parameter)
            .collect();
        Self {
            method: method.to_uppercase(),
            path,
            summary: text(&spec["summary"]),
            description: text(&spec["description"]),
            parameters,
            request_body: spec.get("requestBody").map(json_body_type),
            status,
            response_body: response.get("content").is_some().then(|| json_body_type(response)),
        }
    }
}

impl<'a> Schema<'a> {
    fn new(document: &'a Value, name: &'a str, schema: &'a Value) -> Self {
        Self {
            name,
            description: text(&schema["description"]),
            enum_values: items(&schema["enum"]).map(text).collect(),
            fields: fields_of(document, schema),
        }
    }
}

impl<'a> Field<'a> {
    fn from_parameter(parameter: &'a Value) -> Self {
        Self {
            name: text(&parameter["name"]),
            kind: type_name(&parameter["schema"]),
            required: parameter["required"] == true,
            description: text(&parameter["description"]),
        }
    }

    fn from_property(schema: &Value, name: &'a str, property: &'a Value) -> Self {
        // An optional reference is a `oneOf`, which holds the description in one of its options.
        let mut candidates = items(&property["oneOf"]).chain([property]);
        let description = candidates.find_map(|candidate| candidate["description"].as_str());
        Self {
            name,
            kind: type_name(property),
            required: items(&schema["required"]).any(|required| required == name),
            description: description.unwrap_or_default(),
        }
    }
}

/// The fields of a schema, including those that it takes from other schemas with `allOf`.
fn fields_of<'a>(document: &'a Value, schema: &'a Value) -> Vec<Field<'a>> {
    let referenced = schema["$ref"]
        .as_str()
        .and_then(|reference| document.pointer(reference.trim_start_matches('#')));
    let schema = referenced.unwrap_or(schema);

    let inherited = items(&schema["allOf"]).flat_map(|part| fields_of(document, part));
    let own = entries(&schema["properties"])
        .map(|(name, property)| Field::from_property(schema, name, property));
    inherited.chain(own).collect()
}

fn json_body_type(request_or_response: &Value) -> TypeName {
    type_name(&request_or_response["content"]["application/json"]["schema"])
}

fn type_name(schema: &Value) -> TypeName {
    if let Some(name) = text(&schema["$ref"]).strip_prefix("#/components/schemas/") {
        return match name.strip_prefix(PAGE_SCHEMA_PREFIX) {
            Some(item) => {
                TypeName { text: format!("page of {item}"), schema: Some(item.to_owned()) }
            }
            None => TypeName { text: name.to_owned(), schema: Some(name.to_owned()) },
        };
    }
    if let Some(option) = items(&schema["oneOf"]).find(|option| option["type"] != "null") {
        return type_name(option);
    }
    if let Some(item) = schema.get("items").map(type_name) {
        return TypeName { text: format!("list of {}", item.text), ..item };
    }
    TypeName { text: primitive_type_name(schema), schema: None }
}

fn primitive_type_name(schema: &Value) -> String {
    let enum_values: Vec<_> = items(&schema["enum"]).map(text).collect();
    if !enum_values.is_empty() {
        return enum_values.join(" | ");
    }
    // The type of an optional value is an array, such as `["string", "null"]`.
    let json_type = schema["type"].as_str().unwrap_or_else(|| text(&schema["type"][0]));
    match schema["format"].as_str() {
        Some(format) if json_type == "string" => format.to_owned(),
        _ => json_type.to_owned(),
    }
}

// These three read a missing JSON value as an empty string, array or object.

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn entries(value: &Value) -> impl Iterator<Item = (&str, &Value)> {
    value.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), value))
}
