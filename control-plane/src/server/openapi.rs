//! The OpenAPI document: what the routes say of themselves, and what is true of them all.

use std::collections::BTreeMap;

use foundation::http::Problem;
use utoipa::OpenApi as _;
use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityScheme};
use utoipa::openapi::{
    Content, ObjectBuilder, OpenApi, Ref, RefOr, Required, ResponseBuilder, Schema, SchemaFormat,
    Type,
};

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Tenantry API",
        description = "Every call needs `Authorization: Bearer` with an access token from \
            `/oauth/token`. Errors are RFC 9457 problems with a stable `code`. Lists take `limit` \
            and `cursor`, and answer with `items` and `next_cursor`. What the caller may not see \
            is 404."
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
struct Base;

pub fn document() -> OpenApi {
    crate::api::Api::of(None).document
}

/// The whole document, given what the routes say.
pub(crate) fn complete(routes: OpenApi) -> OpenApi {
    let mut document = Base::openapi().merge_from(routes);
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).bearer_format("JWT").build();
    (document.components.get_or_insert_default())
        .add_security_scheme("token", SecurityScheme::Http(bearer));

    let problem = Content::new(Some(Ref::from_schema_name("Problem")));
    let problem = (ResponseBuilder::new().description("Why the call failed"))
        .content("application/problem+json", problem)
        .build();
    for (path, item) in &mut document.paths.paths {
        let all = [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete];
        for operation in all.into_iter().flatten() {
            operation.responses.responses.insert("default".to_owned(), problem.clone().into());
            declare_path_parameters(path, operation);
        }
    }
    open_flattened(&mut document.components.get_or_insert_default().schemas);
    document
}

/// utoipa finds only those of a handler that takes a tuple.
fn declare_path_parameters(path: &str, operation: &mut Operation) {
    let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let own = names.map(|name| {
        let is_uuid = name.ends_with("_id") && name != "client_id";
        let format = is_uuid.then(|| SchemaFormat::Custom("uuid".to_owned()));
        let schema = ObjectBuilder::new().schema_type(Type::String).format(format);
        let parameter = ParameterBuilder::new().name(name).parameter_in(ParameterIn::Path);
        RefOr::T(parameter.required(Required::True).schema(Some(schema)).build())
    });
    let others = operation.parameters.take().into_iter().flatten();
    let all: Vec<_> = own
        .chain(others.filter(|p| !matches!(p, RefOr::T(p) if p.parameter_in == ParameterIn::Path)))
        .collect();
    operation.parameters = Some(all).filter(|all| !all.is_empty());
}

/// A part of an `allOf` that refuses unknown fields would refuse those of the other parts.
fn open_flattened(schemas: &mut BTreeMap<String, RefOr<Schema>>) {
    let mut flattened = Vec::new();
    for schema in schemas.values() {
        let RefOr::T(Schema::AllOf(whole)) = schema else { continue };
        flattened.extend(whole.items.iter().filter_map(|part| match part {
            RefOr::Ref(to) => to.ref_location.rsplit('/').next().map(str::to_owned),
            RefOr::T(_) => None,
        }));
    }
    for name in flattened {
        if let Some(RefOr::T(Schema::Object(part))) = schemas.get_mut(&name) {
            part.additional_properties = None;
        }
    }
}
