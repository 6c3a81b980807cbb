//! Tests that nothing has been removed from the released OpenAPI document, config schema, CLI help
//! and gRPC interface.
//!
//! Each test extracts names from the released document and from the current one in the same way. So
//! additions pass, and so do new descriptions and renamed schemas, which no user depends on.

use super::*;

#[tokio::test]
async fn no_api_route_parameter_field_or_value_is_gone() {
    let current = Site::empty_on_sqlite().run(&["openapi"]).await.json();
    let released = fixture_json("interface/openapi.json");
    assert_none_is_gone(&api_names(&released), &api_names(&current));
}

#[tokio::test]
async fn no_config_key_or_value_is_gone() {
    let current = Site::empty_on_sqlite().run(&["config-schema"]).await.json();
    let released = fixture_json("interface/config.schema.json");
    assert_none_is_gone(&config_names(&released), &config_names(&current));
}

#[tokio::test]
async fn no_command_flag_or_variable_is_gone() {
    let site = Site::empty_on_sqlite();
    let mut released = Names::new();
    let mut current = Names::new();
    for (command, help) in entries(&fixture_json("interface/help.json")) {
        released.extend(help_names(command, text(help)));
        let arguments: Vec<_> = command.split(' ').skip(1).chain(["-h"]).collect();
        current.extend(help_names(command, &site.run(&arguments).await.expect_exit(0).stdout));
    }
    assert_none_is_gone(&released, &current);
}

#[test]
fn no_grpc_call_or_field_is_gone() {
    let path = process::repository().join("control-plane/proto/tenantry/v1/tokens.proto");
    let current = std::fs::read_to_string(path).unwrap();
    let released = fixture_text("interface/tokens.proto");
    assert_none_is_gone(&proto_names(&released), &proto_names(&current));
}

fn api_names(document: &Value) -> Names {
    let mut schemas = Schemas { document, names: Names::new() };
    for (path, operations) in entries(&document["paths"]) {
        for (method, operation) in entries(operations) {
            let route = format!("{} {path}", method.to_uppercase());
            for parameter in items(&operation["parameters"]) {
                let location =
                    format!("{route} {} {}", text(&parameter["in"]), text(&parameter["name"]));
                schemas.add(&location, &parameter["schema"]);
            }
            for (media_type, body) in entries(&operation["requestBody"]["content"]) {
                schemas.add(&format!("{route} request {media_type} "), &body["schema"]);
            }
            for (status, response) in entries(&operation["responses"]) {
                schemas.names.insert(format!("{route} {status}"));
                for (media_type, body) in entries(&response["content"]) {
                    schemas.add(&format!("{route} {status} {media_type} "), &body["schema"]);
                }
            }
        }
    }
    schemas.names
}

fn config_names(document: &Value) -> Names {
    let mut schemas = Schemas { document, names: Names::new() };
    schemas.add("config", document);
    schemas.names
}

/// Collects what JSON schemas allow: each field with its types and its enumerated values.
struct Schemas<'a> {
    document: &'a Value,
    names: Names,
}

impl Schemas<'_> {
    fn add(&mut self, location: &str, schema: &Value) {
        self.names.insert(location.to_owned());
        if let Some(reference) = schema["$ref"].as_str() {
            let target = self.document.pointer(reference.trim_start_matches('#')).unwrap();
            self.add(location, target);
        }
        let types = items(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str);
        self.names.extend(types.map(|name| format!("{location}: {name}")));
        let values = items(&schema["enum"]).chain(schema.get("const"));
        self.names.extend(values.map(|value| format!("{location} = {value}")));

        let fields = entries(&schema["properties"]).chain(entries(&schema["patternProperties"]));
        for (name, field) in fields {
            self.add(&format!("{location}.{name}"), field);
        }
        for (keyword, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[keyword].is_object() {
                self.add(&format!("{location}{suffix}"), &schema[keyword]);
            }
        }

        for keyword in ["allOf", "anyOf", "oneOf"] {
            for part in items(&schema[keyword]) {
                self.add(location, part);
            }
        }
    }
}

/// The flags, environment variables and possible values in a command's short help.
fn help_names(command: &str, help: &str) -> Names {
    let mut names = Names::new();
    // A flag that a description only mentions is indented further, or follows other words.
    let options =
        help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
    for line in options {
        let flags = line.split_whitespace().take_while(|word| word.starts_with('-'));
        names.extend(flags.map(|flag| format!("{command} {}", flag.trim_end_matches(','))));
    }

    let words = help.split(|character: char| !character.is_ascii_uppercase() && character != '_');
    for variable in words.filter(|word| word.starts_with("TENANTRY_")) {
        names.insert(format!("{command} reads {variable}"));
    }
    let unwrapped = help.split_whitespace().collect::<Vec<_>>().join(" ");
    for rest in unwrapped.split("[possible values: ").skip(1) {
        let values = rest.split_once(']').unwrap().0.split(", ");
        names.extend(values.map(|value| format!("{command} takes {value}")));
    }
    names
}

/// Each declaration, with the message or service that it is in.
fn proto_names(file: &str) -> Names {
    let mut names = Names::new();
    let mut block = "";
    for line in file.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
        if line.ends_with('{') {
            block = line;
        } else if line.ends_with(';') {
            names.insert(format!("{block} {line}"));
        }
    }
    names
}
