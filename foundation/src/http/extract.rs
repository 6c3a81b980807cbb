//! Extractors for paths, queries and JSON bodies. Their errors name the field that is invalid.

use std::fmt::Display;
use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::request::Parts;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::form_urlencoded;
use utoipa::IntoParams;

use crate::idempotency::Idempotency;
use crate::{Actor, Error, ErrorCode, FieldProblem, Result, text};

const MAX_BODY_BYTES: usize = 1024 * 1024;
/// How much of an oversized body is read and thrown away. If we stopped reading at once, a client
/// that is still sending would see a reset connection instead of the 413.
const MAX_DISCARDED_BYTES: usize = 32 * MAX_BODY_BYTES;
const BODY_TIMEOUT_SECONDS: u64 = 30;

/// Extracts the caller that the authentication middleware has identified.
impl<S: Sync> FromRequestParts<S> for Actor {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let actor = parts.extensions.get().cloned();
        actor.ok_or_else(|| Error::unauthenticated("This call needs an access token."))
    }
}

/// Path parameters. A malformed id cannot name anything, so it gives a 404.
pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let not_found = || Error::not_found("thing: the id in the path is malformed");
        let raw = RawPathParams::from_request_parts(parts, state).await.map_err(|_| not_found())?;
        for (name, value) in &raw {
            if value.contains('\0') {
                return Err(not_found());
            }
            if let ("tenant_id", Ok(tenant)) = (name, value.parse()) {
                super::add_tenant_to_logs(tenant);
            }
        }
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|_| not_found())
    }
}

/// The query string.
pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parse_form(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

/// Reads a query string or a form. A parameter without a value counts as absent.
pub fn parse_form<T: DeserializeOwned>(encoded: &[u8]) -> Result<T> {
    // Empty values and NULs are found in the encoded text, which avoids decoding it twice. Decoding
    // an access token costs more than verifying it.
    let form = match str::from_utf8(encoded) {
        Ok(form) => form.into(),
        Err(_) => String::from_utf8_lossy(encoded),
    };
    let mut non_empty_pairs = String::with_capacity(form.len());
    for pair in form.split('&') {
        let Some((name, value)) = pair.split_once('=') else { continue };
        if value.is_empty() {
            continue;
        }
        if value.contains('\0') || value.contains("%00") {
            let name = form_urlencoded::parse(name.as_bytes()).next().unwrap_or_default().0;
            return Err(Error::invalid(name, FieldProblem::NulCharacter));
        }
        non_empty_pairs.extend([pair, "&"]);
    }
    let pairs =
        serde_urlencoded::Deserializer::new(form_urlencoded::parse(non_empty_pairs.as_bytes()));
    serde_path_to_error::deserialize(pairs).map_err(invalid_field)
}

/// A JSON body.
pub struct Body<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        parse_json(read_json(request).await?).map(Self)
    }
}

/// Deserializes a JSON value. An error names the path of the invalid field.
pub fn parse_json<T: DeserializeOwned>(json: Value) -> Result<T> {
    serde_path_to_error::deserialize(json).map_err(invalid_field)
}

/// A JSON body of one object, an array of them, or `{"items": [...]}`.
pub struct OneOrMany<T>(pub Vec<T>);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for OneOrMany<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let mut json = read_any_json(request).await?;
        if json.as_object().is_some_and(|fields| fields.keys().eq(["items"])) {
            json = json["items"].take();
        }
        let parsed = match &json {
            Value::Array(items) if items.iter().all(Value::is_object) => {
                serde_path_to_error::deserialize(json)
            }
            Value::Object(_) => serde_path_to_error::deserialize(json).map(|one| vec![one]),
            _ => return Err(malformed("The body must be a JSON object, or an array of objects.")),
        };
        parsed.map(Self).map_err(invalid_field)
    }
}

/// The JSON body and the `Idempotency-Key` of a request that creates something.
pub struct Creating<T>(pub T, pub Idempotency);

/// Describes [`Creating`]'s header in the API reference.
#[derive(IntoParams)]
#[into_params(parameter_in = Header, names("Idempotency-Key"))]
pub struct IdempotencyKey(
    /// Makes it safe to retry the request. For 24 hours, a request with the same key and body
    /// returns what the first one created. Up to 255 characters.
    pub Option<String>,
);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Creating<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let key = request.headers().get("idempotency-key").cloned();
        let path = request.uri().path().to_owned();
        let is_empty = axum::body::HttpBody::is_end_stream(request.body());
        let mut json = if is_empty { serde_json::json!({}) } else { read_json(request).await? };
        // A retry counts as the same request even if its keys are in another order.
        json.sort_all_objects();
        let idempotency = Idempotency::from_header(key.as_ref(), || format!("{path} {json}"))?;
        Ok(Self(parse_json(json)?, idempotency))
    }
}

/// Reads the whole body, within the limits on its size and on the time it may take.
pub async fn read_body(request: Request) -> Result<Bytes> {
    read_up_to(request, MAX_BODY_BYTES, BODY_TIMEOUT_SECONDS).await
}

pub(super) async fn read_up_to(request: Request, limit: usize, seconds: u64) -> Result<Bytes> {
    let reading = read_chunks(request, limit);
    tokio::time::timeout(Duration::from_secs(seconds), reading).await.unwrap_or_else(|_| {
        let detail = format!("The request body took more than {seconds} seconds to arrive.");
        Err(Error::with_code(ErrorCode::RequestTimeout, detail))
    })
}

async fn read_chunks(request: Request, limit: usize) -> Result<Bytes> {
    let announced_size = usize::try_from(request.body().size_hint().lower()).unwrap_or(limit);
    let mut body = Vec::with_capacity(announced_size.min(limit));
    let mut received = 0;

    let mut chunks = request.into_body().into_data_stream();
    while let Some(chunk) = chunks.next().await {
        if received > limit + MAX_DISCARDED_BYTES {
            break;
        }
        let chunk = chunk.map_err(|_| malformed("The request body was cut short."))?;
        received += chunk.len();
        if received <= limit {
            body.extend_from_slice(&chunk);
        }
    }

    if received > limit {
        let mebibytes = limit / (1024 * 1024);
        let detail = format!("The request body is larger than the limit of {mebibytes} MiB.");
        return Err(Error::with_code(ErrorCode::BodyTooLarge, detail));
    }
    Ok(body.into())
}

async fn read_json(request: Request) -> Result<Value> {
    let json = read_any_json(request).await?;
    if json.is_object() { Ok(json) } else { Err(malformed("The body must be a JSON object.")) }
}

async fn read_any_json(request: Request) -> Result<Value> {
    let body = read_body(request).await?;
    let without_byte_order_mark = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body);
    let json: Value = serde_json::from_slice(without_byte_order_mark)
        .map_err(|error| malformed(format!("The body is not valid JSON: {error}.")))?;
    match find_nul(&json) {
        Some(path) => Err(Error::invalid(path.trim_start_matches('.'), FieldProblem::NulCharacter)),
        None => Ok(json),
    }
}

pub(super) fn malformed(detail: impl Into<String>) -> Error {
    Error::with_code(ErrorCode::MalformedBody, detail)
}

/// Returns the path of the first key or string that contains a NUL, such as `.items[2].name`.
/// PostgreSQL cannot store a NUL in text or in JSON.
pub fn find_nul(json: &Value) -> Option<String> {
    match json {
        Value::String(text) => text.contains('\0').then(String::new),
        Value::Array(items) => items.iter().enumerate().find_map(|(index, item)| {
            let rest_of_path = find_nul(item)?;
            Some(format!("[{index}]{rest_of_path}"))
        }),
        Value::Object(fields) => fields.iter().find_map(|(name, value)| {
            let rest_of_path = if name.contains('\0') { String::new() } else { find_nul(value)? };
            Some(format!(".{}{rest_of_path}", name.escape_debug()))
        }),
        _ => None,
    }
}

/// Turns a deserialization error into an error about one field. serde's errors are only text.
fn invalid_field(error: serde_path_to_error::Error<impl Display>) -> Error {
    let path = error.path().to_string();
    let message = error.inner().to_string();

    // For a missing or a duplicate field, the path is that of the enclosing object, and the field's
    // own name is in the message.
    let field_named_after = |prefix: &str| {
        let name = message.strip_prefix(prefix)?.strip_suffix('`')?;
        Some(format!("{path}.{name}").trim_start_matches('.').to_owned())
    };
    if let Some(field) = field_named_after("missing field `") {
        return Error::invalid(field, FieldProblem::Required);
    }
    if let Some(field) = field_named_after("duplicate field `") {
        return Error::invalid(field, FieldProblem::GivenTwice);
    }

    // The name of a Rust struct would mean nothing to the caller.
    let message =
        if message.contains(", expected struct ") { "must be an object" } else { &message };
    Error::invalid(text::clip(&path, 200), FieldProblem::Other(text::clip(message, 300)))
}
