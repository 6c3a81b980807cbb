//! SCIM's HTTP layer: authenticates a request, routes it, and formats the response or error.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use foundation::http::{Path, find_nul, parse_form, read_body};
use foundation::{AccountId, Error, ErrorCode, Permission, Result, TenantId};
use identity_sessions::tokens::verify::bearer;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::schema::{GROUP, Schema, USER};
use crate::search::{Projection, Results, Search, list_response};
use crate::{Change, Scim, ScimRequest, patch, scim_error};

const CONTENT_TYPE_HEADER: [(header::HeaderName, &str); 1] =
    [(header::CONTENT_TYPE, "application/scim+json")];

#[derive(Clone, Copy, PartialEq)]
enum ResourceType {
    User,
    Group,
}

impl ResourceType {
    fn schema(self) -> &'static Schema {
        match self {
            Self::User => &USER,
            Self::Group => &GROUP,
        }
    }
}

/// Returns one route for all of SCIM, so that every error under it has SCIM's format.
pub fn routes() -> Router<Arc<Scim>> {
    Router::new().route("/scim/v2/{tenant_id}/{*rest}", any(handle))
}

async fn handle(
    State(scim): State<Arc<Scim>>,
    path: Result<Path<(TenantId, String)>>,
    request: Request,
) -> Response {
    let result = async {
        let Path((tenant, rest)) = path?;
        let token = bearer(request.headers()).unwrap_or_default();
        let actor = scim.authenticate(tenant, token).await?;
        let is_read = request.method().is_safe();
        let permission = if is_read { Permission::ReadUsers } else { Permission::ManageUsers };
        actor.require(permission, tenant)?;
        ScimRequest { scim: &scim, actor, tenant }.route(rest.trim_end_matches('/'), request).await
    };
    result.await.unwrap_or_else(error_response)
}

/// Formats an error as RFC 7644 section 3.12 requires.
fn error_response(error: Error) -> Response {
    let (status, scim_type) = match (error.status, error.code()) {
        (StatusCode::UNPROCESSABLE_ENTITY, _) => (StatusCode::BAD_REQUEST, Some("invalidValue")),
        (StatusCode::BAD_REQUEST, ErrorCode::MalformedBody) => {
            (error.status, Some("invalidSyntax"))
        }
        (StatusCode::BAD_REQUEST, code) => (error.status, Some(code.as_str())),
        (_, ErrorCode::ScimUniqueness | ErrorCode::UserExists) => {
            (error.status, Some("uniqueness"))
        }
        // SCIM clients read 409 as "the resource already exists", so other conflicts become 403.
        (StatusCode::CONFLICT, _) => (StatusCode::FORBIDDEN, None),
        (status, _) => (status, None),
    };
    let mut body = json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:Error"],
        "status": status.as_str(),
        "detail": error.detail,
    });
    if let Some(scim_type) = scim_type {
        body["scimType"] = scim_type.into();
    }
    let (mut parts, _) = error.into_response().into_parts();
    parts.status = status;
    (CONTENT_TYPE_HEADER, (parts, body.to_string())).into_response()
}

async fn json_body(request: Request) -> Result<Value> {
    let body = serde_json::from_slice(&read_body(request).await?);
    let body = body.map_err(|error| {
        scim_error(ErrorCode::ScimInvalidSyntax, format!("The body is not JSON: {error}."))
    })?;
    match find_nul(&body) {
        Some(_) => Err(scim_error(ErrorCode::ScimInvalidValue, "The body holds a NUL character.")),
        None => Ok(body),
    }
}

fn json_response(body: Value) -> Response {
    (CONTENT_TYPE_HEADER, body.to_string()).into_response()
}

fn method_not_allowed() -> Error {
    Error::with_code(ErrorCode::ScimMethodNotAllowed, "This address does not take that method.")
}

impl ScimRequest<'_> {
    async fn route(&self, route: &str, request: Request) -> Result<Response> {
        let (endpoint, id) = match route.split_once('/') {
            Some((endpoint, id)) => (endpoint, Some(id)),
            None => (route, None),
        };
        let document = match endpoint.to_ascii_lowercase().as_str() {
            "users" => return self.resource(ResourceType::User, id, request).await,
            "groups" => return self.resource(ResourceType::Group, id, request).await,
            ".search" if request.method() == "POST" => {
                let both = [ResourceType::User, ResourceType::Group];
                return self.search(&both, &json_body(request).await?).await;
            }
            "bulk" | "me" => {
                let detail = format!("/{endpoint} is not supported.");
                return Ok(error_response(Error::with_code(ErrorCode::ScimUnsupported, detail)));
            }
            "serviceproviderconfig" if id.is_none() => Some(self.service_provider_config()),
            "resourcetypes" => one_or_list(self.resource_types(), id),
            "schemas" => one_or_list(self.schemas(), id),
            _ => return Err(Error::not_found("endpoint")),
        };
        if request.method() != "GET" {
            return Err(method_not_allowed());
        }
        document.map(json_response).ok_or_else(|| Error::not_found("resource"))
    }

    /// Handles a request under `/Users` or `/Groups`.
    async fn resource(
        &self,
        resource_type: ResourceType,
        id: Option<&str>,
        request: Request,
    ) -> Result<Response> {
        let schema = resource_type.schema();
        let query: serde_json::Map<_, _> =
            parse_form(request.uri().query().unwrap_or_default().as_bytes())?;
        let query = Value::from(query);
        let projection = Projection::from_params(schema, &query);
        let method = request.method().clone();

        let id = match (method.as_str(), id) {
            ("GET", None) => return self.search(&[resource_type], &query).await,
            ("POST", Some(".search")) => {
                return self.search(&[resource_type], &json_body(request).await?).await;
            }
            ("POST", None) => return self.create(resource_type, request, &projection).await,
            (_, None) | ("POST", _) => return Err(method_not_allowed()),
            (_, Some(id)) => {
                id.parse().map_err(|_| Error::not_found(&schema.name.to_lowercase()))?
            }
        };

        match method.as_str() {
            "GET" => self.get(resource_type, id, &projection).await,
            "PUT" => {
                let document = schema.normalize(&json_body(request).await?)?;
                self.change(resource_type, id, Change::Replace(document)).await?;
                self.get(resource_type, id, &projection).await
            }
            "PATCH" => {
                let operations = patch::parse(schema, &json_body(request).await?)?;
                self.change(resource_type, id, Change::Patch(operations)).await?;
                // A group is returned only on request, so that adding one member to a large
                // group does not send back all of its members.
                if resource_type == ResourceType::Group && query["attributes"].is_null() {
                    return Ok(StatusCode::NO_CONTENT.into_response());
                }
                self.get(resource_type, id, &projection).await
            }
            "DELETE" => {
                self.delete(resource_type, id).await?;
                Ok(StatusCode::NO_CONTENT.into_response())
            }
            _ => Err(method_not_allowed()),
        }
    }

    async fn create(
        &self,
        resource_type: ResourceType,
        request: Request,
        projection: &Projection,
    ) -> Result<Response> {
        let schema = resource_type.schema();
        let document = schema.normalize(&json_body(request).await?)?;
        let id = match resource_type {
            ResourceType::User => self.create_user(document).await?,
            ResourceType::Group => self.create_group(document).await?,
        };
        let location = [(header::LOCATION, self.url(&format!("/{}s/{id}", schema.name)))];
        let created = self.get(resource_type, id, projection).await?;
        Ok((StatusCode::CREATED, location, created).into_response())
    }

    async fn get(
        &self,
        resource_type: ResourceType,
        id: Uuid,
        projection: &Projection,
    ) -> Result<Response> {
        let document = match resource_type {
            ResourceType::User => self.user(id).await?,
            ResourceType::Group => self.group(id, projection).await?,
        };
        Ok(json_response(projection.apply(document)))
    }

    async fn change(&self, resource_type: ResourceType, id: Uuid, change: Change) -> Result<()> {
        match resource_type {
            ResourceType::User => self.change_user(id, change).await,
            ResourceType::Group => self.change_group(id, change).await,
        }
    }

    async fn delete(&self, resource_type: ResourceType, id: Uuid) -> Result<()> {
        let admin = &self.scim.admin;
        match resource_type {
            ResourceType::User => admin.remove_user(&self.actor, self.tenant, AccountId(id)).await,
            ResourceType::Group => admin.remove_group(&self.actor, self.tenant, id).await,
        }
    }

    /// Searches each of the resource types. A type for which the filter is invalid is skipped,
    /// and the search fails only if the filter is invalid for all of them.
    async fn search(&self, resource_types: &[ResourceType], params: &Value) -> Result<Response> {
        let mut results = Results::from_params(params)?;
        let mut errors = Vec::new();
        for resource_type in resource_types {
            match Search::from_params(resource_type.schema(), params) {
                Ok(search) => match resource_type {
                    ResourceType::User => self.find_users(&search, &mut results).await?,
                    ResourceType::Group => self.find_groups(&search, &mut results).await?,
                },
                Err(error) => errors.push(error),
            }
        }
        if errors.len() == resource_types.len() {
            return Err(errors.swap_remove(0));
        }
        Ok(json_response(results.into_list()))
    }
}

/// Returns the discovery document with this id, or a list of all of them if there is no id.
fn one_or_list(documents: Vec<Value>, id: Option<&str>) -> Option<Value> {
    match id {
        Some(id) => documents.into_iter().find(|document| document["id"] == id),
        None => Some(list_response(documents.len(), 1, documents)),
    }
}
