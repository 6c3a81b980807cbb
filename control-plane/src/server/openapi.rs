//! Completes the OpenAPI document with what all routes share: authentication, errors and tags.

use std::collections::BTreeMap;

use foundation::http::Problem;
use utoipa::OpenApi as _;
use utoipa::openapi::path::{Operation, Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityScheme};
use utoipa::openapi::{
    Content, ObjectBuilder, OpenApi, Ref, RefOr, Required, ResponseBuilder, Schema, SchemaFormat,
    Type,
};

use super::api::Api;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Tenantry API",
        description = "Every call needs `Authorization: Bearer` with an access token from \
            `/oauth/token`. Errors are RFC 9457 problem details with a stable `code`. Lists take \
            `limit` and `cursor`, and return `items` and `next_cursor`. A request for something \
            that the caller is not allowed to see returns 404."
    ),
    security(("token" = [])),
    components(schemas(Problem)),
    tags(
        (name = "Tenants"), (name = "Onboarding"), (name = "Lifecycle"), (name = "Users"),
        (name = "Imports"), (name = "SCIM"), (name = "Domains"), (name = "Connections"),
        (name = "Clients"), (name = "System admins"),
        (name = "Resources"), (name = "Rollouts"), (name = "Billing"), (name = "Tiers"),
        (name = "Events"), (name = "Webhooks"),
    )
)]
struct BaseDocument;

/// The document that `tenantry openapi` prints.
pub fn document() -> OpenApi {
    Api::build(None).document
}

/// Builds the whole document from the part that the handlers' annotations describe.
pub(super) fn complete(routes: OpenApi) -> OpenApi {
    let mut document = BaseDocument::openapi().merge_from(routes);

    let components = document.components.get_or_insert_default();
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).bearer_format("JWT").build();
    components.add_security_scheme("token", SecurityScheme::Http(bearer));
    allow_other_fields_in_flattened_schemas(&mut components.schemas);

    let error_response = ResponseBuilder::new()
        .description("Why the call failed")
        .content("application/problem+json", Content::new(Some(Ref::from_schema_name("Problem"))))
        .build();
    for (path, item) in &mut document.paths.paths {
        let operations =
            [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete];
        for operation in operations.into_iter().flatten() {
            let responses = &mut operation.responses.responses;
            responses.insert("default".to_owned(), error_response.clone().into());
            declare_path_parameters(path, operation);
        }
    }
    document
}

/// Replaces the operation's path parameters with those named in `path`. utoipa finds them by
/// itself only if the handler extracts a tuple.
fn declare_path_parameters(path: &str, operation: &mut Operation) {
    let names = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters: Vec<_> = names.map(|name| RefOr::T(path_parameter(name))).collect();

    for parameter in operation.parameters.take().unwrap_or_default() {
        let is_in_path = matches!(&parameter, RefOr::T(p) if p.parameter_in == ParameterIn::Path);
        if !is_in_path {
            parameters.push(parameter);
        }
    }
    if !parameters.is_empty() {
        operation.parameters = Some(parameters);
    }
}

fn path_parameter(name: &str) -> Parameter {
    let is_uuid = name.ends_with("_id") && name != "client_id";
    let format = is_uuid.then(|| SchemaFormat::Custom("uuid".to_owned()));
    let schema = ObjectBuilder::new().schema_type(Type::String).format(format);
    ParameterBuilder::new()
        .name(name)
        .parameter_in(ParameterIn::Path)
        .required(Required::True)
        .schema(Some(schema))
        .build()
}

/// `#[serde(flatten)]` becomes an `allOf`. If one part of it had `additionalProperties: false`, a
/// validator would reject the fields of the other parts.
fn allow_other_fields_in_flattened_schemas(schemas: &mut BTreeMap<String, RefOr<Schema>>) {
    let mut flattened_names = Vec::new();
    for schema in schemas.values() {
        let RefOr::T(Schema::AllOf(all_of)) = schema else { continue };
        for part in &all_of.items {
            if let RefOr::Ref(reference) = part
                && let Some(name) = reference.ref_location.rsplit('/').next()
            {
                flattened_names.push(name.to_owned());
            }
        }
    }
    for name in flattened_names {
        if let Some(RefOr::T(Schema::Object(object))) = schemas.get_mut(&name) {
            object.additional_properties = None;
        }
    }
}
