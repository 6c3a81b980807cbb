//! SCIM over HTTP: its token, its routes and its form of errors.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use foundation::http::{Path, find_nul, parse_form, read_body};
use foundation::{Error, ErrorCode, Permission, Result, TenantId};
use identity_sessions::tokens::verify::bearer;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::schema::{GROUP, Schema, USER};
use crate::search::{Projection, Results, Search, list};
use crate::{Change, Scim, ScimRequest, patch, refusal};

const MEDIA_TYPE: [(header::HeaderName, &str); 1] =
    [(header::CONTENT_TYPE, "application/scim+json")];

pub fn routes() -> Router<Arc<Scim>> {
    Router::new().route("/scim/v2/{tenant_id}/{*rest}", any(answer))
}

async fn answer(
    State(scim): State<Arc<Scim>>,
    path: Result<Path<(TenantId, String)>>,
    request: Request,
) -> Response {
    let answered = async {
        let Path((tenant, rest)) = path?;
        let given = bearer(request.headers()).unwrap_or_default();
        let actor = scim.scim_client(tenant, given).await?;
        let is_read = request.method().is_safe();
        let permission = if is_read { Permission::ReadUsers } else { Permission::ManageUsers };
        actor.require(permission, tenant)?;
        ScimRequest { scim: &scim, actor, tenant }.route(rest.trim_end_matches('/'), request).await
    };
    answered.await.unwrap_or_else(explain)
}

fn explain(error: Error) -> Response {
    let (status, kind) = match (error.status, error.code()) {
        (StatusCode::UNPROCESSABLE_ENTITY, _) => (StatusCode::BAD_REQUEST, Some("invalidValue")),
        (StatusCode::BAD_REQUEST, ErrorCode::MalformedBody) => {
            (error.status, Some("invalidSyntax"))
        }
        (StatusCode::BAD_REQUEST, kind) => (error.status, Some(kind.as_str())),
        (_, ErrorCode::ScimUniqueness | ErrorCode::UserExists) => {
            (error.status, Some("uniqueness"))
        }
        // A client takes 409 to mean that the resource exists.
        (StatusCode::CONFLICT, _) => (StatusCode::FORBIDDEN, None),
        (status, _) => (status, None),
    };
    let mut body = json!({"schemas": ["urn:ietf:params:scim:api:messages:2.0:Error"],
                          "status": status.as_str(), "detail": error.detail});
    if let Some(kind) = kind {
        body["scimType"] = kind.into();
    }
    let (mut parts, _) = error.into_response().into_parts();
    parts.status = status;
    (MEDIA_TYPE, (parts, body.to_string())).into_response()
}

async fn body_of(request: Request) -> Result<Value> {
    let body = serde_json::from_slice(&read_body(request).await?);
    let body = body.map_err(|error| {
        refusal(ErrorCode::ScimInvalidSyntax, format!("The body is not JSON: {error}."))
    })?;
    match find_nul(&body) {
        Some(_) => Err(refusal(ErrorCode::ScimInvalidValue, "The body holds a NUL character.")),
        None => Ok(body),
    }
}

fn reply(body: Value) -> Response {
    (MEDIA_TYPE, body.to_string()).into_response()
}

fn wrong_method() -> Error {
    Error::with_code(ErrorCode::ScimMethodNotAllowed, "This address does not take that method.")
}

impl ScimRequest<'_> {
    async fn route(&self, route: &str, request: Request) -> Result<Response> {
        let (endpoint, id) = route.split_once('/').map_or((route, None), |(a, b)| (a, Some(b)));
        let described = match endpoint.to_ascii_lowercase().as_str() {
            "users" => return self.resource(&USER, id, request).await,
            "groups" => return self.resource(&GROUP, id, request).await,
            ".search" if request.method() == "POST" => {
                return self.search(&[&USER, &GROUP], &body_of(request).await?).await;
            }
            "bulk" | "me" => {
                let detail = format!("/{endpoint} is not supported.");
                return Ok(explain(Error::with_code(ErrorCode::ScimUnsupported, detail)));
            }
            "serviceproviderconfig" if id.is_none() => Some(self.capabilities()),
            "resourcetypes" => pick(self.resource_types(), id),
            "schemas" => pick(self.schemas(), id),
            _ => return Err(Error::not_found("endpoint")),
        };
        if request.method() != "GET" {
            return Err(wrong_method());
        }
        described.map(reply).ok_or_else(|| Error::not_found("resource"))
    }

    async fn resource(
        &self,
        schema: &Schema,
        id: Option<&str>,
        request: Request,
    ) -> Result<Response> {
        let query: serde_json::Map<_, _> =
            parse_form(request.uri().query().unwrap_or_default().as_bytes())?;
        let (query, method, is_user) =
            (query.into(), request.method().clone(), schema.name == USER.name);
        let projection = Projection::of(schema, &query);
        let id = match (method.as_str(), id) {
            ("GET", None) => return self.search(&[schema], &query).await,
            ("POST", Some(".search")) => {
                return self.search(&[schema], &body_of(request).await?).await;
            }
            ("POST", None) => {
                let new = schema.read(&body_of(request).await?)?;
                let id = if is_user {
                    self.create_user(new).await?
                } else {
                    self.create_group(new).await?
                };
                let location = [(header::LOCATION, self.url(&format!("/{}s/{id}", schema.name)))];
                let created = self.show(schema, id, &projection).await?;
                return Ok((StatusCode::CREATED, location, created).into_response());
            }
            (_, None) | ("POST", _) => return Err(wrong_method()),
            (_, Some(id)) => {
                id.parse().map_err(|_| Error::not_found(&schema.name.to_lowercase()))?
            }
        };
        let change = match method.as_str() {
            "GET" => None,
            "PUT" => Some(Change::Replace(schema.read(&body_of(request).await?)?)),
            "PATCH" => Some(Change::Patch(patch::parse(schema, &body_of(request).await?)?)),
            "DELETE" => {
                match is_user {
                    true => {
                        self.scim
                            .admin
                            .remove_user(&self.actor, self.tenant, foundation::AccountId(id))
                            .await?
                    }
                    false => self.scim.admin.remove_group(&self.actor, self.tenant, id).await?,
                }
                return Ok(StatusCode::NO_CONTENT.into_response());
            }
            _ => return Err(wrong_method()),
        };
        match change {
            Some(change) if is_user => self.change_user(id, change).await?,
            Some(change) => self.change_group(id, change).await?,
            None => {}
        }
        // A large group's members are not sent back for each one that is added.
        if method == "PATCH" && !is_user && query["attributes"].is_null() {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
        self.show(schema, id, &projection).await
    }

    async fn show(&self, schema: &Schema, id: Uuid, projection: &Projection) -> Result<Response> {
        let found = if schema.name == USER.name {
            self.user(id).await
        } else {
            self.group(id, projection).await
        };
        Ok(reply(projection.apply(found?)))
    }

    /// A filter that fits only one of the types finds only that one.
    async fn search(&self, schemas: &[&Schema], asked: &Value) -> Result<Response> {
        let (mut results, mut faults) = (Results::of(asked)?, Vec::new());
        for schema in schemas {
            match Search::of(schema, asked) {
                Ok(search) if schema.name == USER.name => {
                    self.find_users(&search, &mut results).await?
                }
                Ok(search) => self.find_groups(&search, &mut results).await?,
                Err(error) => faults.push(error),
            }
        }
        if faults.len() == schemas.len() {
            Err(faults.swap_remove(0))
        } else {
            Ok(reply(results.into_list()))
        }
    }
}

fn pick(all: Vec<Value>, id: Option<&str>) -> Option<Value> {
    match id {
        Some(id) => all.into_iter().find(|one| one["id"] == id),
        None => Some(list(all.len(), 1, all)),
    }
}
