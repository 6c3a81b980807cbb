//! An OpenAPI document, laid out for reading.

use askama::Template;
use serde_json::Value;

#[derive(Template)]
#[template(path = "console/reference.html")]
pub struct ReferencePage<'a> {
    description: &'a str,
    sections: Vec<(&'a str, Vec<Operation<'a>>)>,
    schemas: Vec<Schema<'a>>,
}

struct Operation<'a> {
    method: String,
    path: &'a str,
    summary: &'a str,
    description: &'a str,
    parameters: Vec<Field<'a>>,
    body: Option<TypeName>,
    status: &'a str,
    answer: Option<TypeName>,
}

struct Schema<'a> {
    name: &'a str,
    description: &'a str,
    values: Vec<&'a str>,
    fields: Vec<Field<'a>>,
}

struct Field<'a> {
    name: &'a str,
    kind: TypeName,
    required: bool,
    description: &'a str,
}

struct TypeName {
    text: String,
    /// The schema that says more.
    schema: Option<String>,
}

impl<'a> ReferencePage<'a> {
    pub fn of(document: &'a Value) -> Self {
        let sections = items(&document["tags"]).map(|tag| text(&tag["name"]));
        let schemas = entries(&document["components"]["schemas"]);
        Self {
            description: text(&document["info"]["description"]),
            sections: sections.map(|tag| (tag, operations(document, tag))).collect(),
            schemas: (schemas.filter(|(name, _)| !name.starts_with("Page_")))
                .map(|(name, schema)| Schema {
                    name,
                    description: text(&schema["description"]),
                    values: items(&schema["enum"]).map(text).collect(),
                    fields: fields(document, schema),
                })
                .collect(),
        }
    }
}

fn operations<'a>(document: &'a Value, tag: &str) -> Vec<Operation<'a>> {
    let all = entries(&document["paths"])
        .flat_map(|(path, item)| entries(item).map(move |(method, spec)| (path, method, spec)));
    let content = |holder: &Value| type_name(&holder["content"]["application/json"]["schema"]);
    let operation = |(path, method, spec): (&'a str, &str, &'a Value)| {
        let (status, response) = entries(&spec["responses"]).next().unwrap_or(("", &Value::Null));
        let parameters = items(&spec["parameters"]).filter(|parameter| parameter["in"] != "path");
        let parameter = |parameter: &'a Value| Field {
            name: text(&parameter["name"]),
            kind: type_name(&parameter["schema"]),
            required: parameter["required"] == true,
            description: text(&parameter["description"]),
        };
        Operation {
            method: method.to_uppercase(),
            path,
            summary: text(&spec["summary"]),
            description: text(&spec["description"]),
            parameters: parameters.map(parameter).collect(),
            body: spec.get("requestBody").map(content),
            status,
            answer: response.get("content").map(|_| content(response)),
        }
    };
    all.filter(|(_, _, spec)| spec["tags"][0] == tag).map(operation).collect()
}

fn fields<'a>(document: &'a Value, schema: &'a Value) -> Vec<Field<'a>> {
    let target =
        schema["$ref"].as_str().and_then(|at| document.pointer(at.trim_start_matches('#')));
    let schema = target.unwrap_or(schema);
    let own = entries(&schema["properties"]).map(|(name, property)| Field {
        name,
        kind: type_name(property),
        required: items(&schema["required"]).any(|required| required == name),
        description: (items(&property["oneOf"]).chain([property]))
            .find_map(|form| form["description"].as_str())
            .unwrap_or_default(),
    });
    items(&schema["allOf"]).flat_map(|part| fields(document, part)).chain(own).collect()
}

fn type_name(schema: &Value) -> TypeName {
    if let Some(name) = schema["$ref"].as_str().and_then(|at| at.rsplit('/').next()) {
        let item = name.strip_prefix("Page_");
        let text = item.map_or_else(|| name.to_owned(), |item| format!("page of {item}"));
        return TypeName { text, schema: Some(item.unwrap_or(name).to_owned()) };
    }
    if let Some(form) = items(&schema["oneOf"]).find(|form| form["type"] != "null") {
        return type_name(form);
    }
    if let Some(item) = schema.get("items").map(type_name) {
        return TypeName { text: format!("list of {}", item.text), ..item };
    }
    let values: Vec<_> = items(&schema["enum"]).map(text).collect();
    let kind = schema["type"].as_str().unwrap_or_else(|| text(&schema["type"][0]));
    let text = match schema["format"].as_str() {
        _ if !values.is_empty() => values.join(" | "),
        Some(format) if kind == "string" => format.to_owned(),
        _ => kind.to_owned(),
    };
    TypeName { text, schema: None }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn entries(value: &Value) -> impl Iterator<Item = (&str, &Value)> {
    value.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), value))
}
