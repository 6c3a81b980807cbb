//! Extractors whose refusals are problem documents that name the field.

use std::fmt::Display;
use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::form_urlencoded;
use utoipa::IntoParams;

use crate::idempotency::Idempotency;
use crate::{Actor, Error, Result};

const MAX_BODY_BYTES: usize = 1024 * 1024;
/// A client that is still sending sees a reset connection instead of the 413.
const MAX_DISCARDED_BYTES: usize = 32 * MAX_BODY_BYTES;
const BODY_SECONDS: u64 = 30;
const NO_NUL: &str = "must not contain a NUL character";

/// The caller that the authentication layer found.
impl<S: Sync> FromRequestParts<S> for Actor {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let actor = parts.extensions.get().cloned();
        actor.ok_or_else(|| Error::unauthenticated("This call needs an access token."))
    }
}

/// Path parameters. One that does not parse names nothing, so it is a 404.
pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let nothing = || Error::not_found("thing: the id in the path is malformed");
        let raw = RawPathParams::from_request_parts(parts, state).await.map_err(|_| nothing())?;
        for (name, value) in &raw {
            if value.contains('\0') {
                return Err(nothing());
            }
            if let ("tenant_id", Ok(tenant)) = (name, value.parse()) {
                super::note_tenant(tenant);
            }
        }
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|_| nothing())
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
    // It is sifted as it stands, since decoding a token costs more than checking it.
    let text =
        str::from_utf8(encoded).map_or_else(|_| String::from_utf8_lossy(encoded), Into::into);
    let mut kept = String::with_capacity(text.len());
    for pair in text.split('&') {
        let Some((name, value)) = pair.split_once('=').filter(|(_, value)| !value.is_empty())
        else {
            continue;
        };
        if value.contains('\0') || value.contains("%00") {
            let name = form_urlencoded::parse(name.as_bytes()).next().unwrap_or_default().0;
            return Err(Error::invalid(name, NO_NUL));
        }
        kept.extend([pair, "&"]);
    }
    let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(kept.as_bytes()));
    serde_path_to_error::deserialize(pairs).map_err(wrong_field)
}

/// A JSON body.
pub struct Body<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        parse_json(read_json(request).await?).map(Self)
    }
}

pub fn parse_json<T: DeserializeOwned>(json: Value) -> Result<T> {
    serde_path_to_error::deserialize(json).map_err(wrong_field)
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
        parsed.map(Self).map_err(wrong_field)
    }
}

/// The JSON body of a creating request, and its `Idempotency-Key`.
pub struct Creating<T>(pub T, pub Idempotency);

/// Describes [`Creating`]'s header in the API reference.
#[derive(IntoParams)]
#[into_params(parameter_in = Header, names("Idempotency-Key"))]
pub struct IdempotencyKey(
    /// Up to 255 characters. For 24 hours the same key and body return what was first created.
    pub Option<String>,
);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Creating<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let key = request.headers().get("idempotency-key").cloned();
        let path = request.uri().path().to_owned();
        let is_empty = axum::body::HttpBody::is_end_stream(request.body());
        let mut json = if is_empty { serde_json::json!({}) } else { read_json(request).await? };
        json.sort_all_objects();
        let idempotency = Idempotency::of_header(key.as_ref(), || format!("{path} {json}"))?;
        Ok(Self(parse_json(json)?, idempotency))
    }
}

/// The whole body, within the limits on size and time.
pub async fn read_body(request: Request) -> Result<Bytes> {
    read_up_to(request, MAX_BODY_BYTES, BODY_SECONDS).await
}

pub(super) async fn read_up_to(request: Request, limit: usize, seconds: u64) -> Result<Bytes> {
    let announced = usize::try_from(request.body().size_hint().lower()).unwrap_or(limit);
    let mut chunks = request.into_body().into_data_stream();
    let (mut body, mut size) = (Vec::with_capacity(announced.min(limit)), 0);
    let reading = async {
        while let Some(chunk) = chunks.next().await.filter(|_| size <= limit + MAX_DISCARDED_BYTES)
        {
            let chunk = chunk.map_err(|_| malformed("The request body was cut short."))?;
            size += chunk.len();
            if size <= limit {
                body.extend_from_slice(&chunk);
            }
        }
        Ok::<_, Error>(())
    };
    let slow = format!("The request body took more than {seconds} seconds to arrive.");
    (tokio::time::timeout(Duration::from_secs(seconds), reading).await)
        .map_err(|_| Error::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", slow))??;
    if size > limit {
        let detail = format!("The request body is larger than the limit of {} MiB.", limit >> 20);
        return Err(Error::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail));
    }
    Ok(body.into())
}

async fn read_json(request: Request) -> Result<Value> {
    let json = Some(read_any_json(request).await?).filter(Value::is_object);
    json.ok_or_else(|| malformed("The body must be a JSON object."))
}

async fn read_any_json(request: Request) -> Result<Value> {
    let body = read_body(request).await?;
    let json: Value =
        serde_json::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body))
            .map_err(|error| malformed(format!("The body is not valid JSON: {error}.")))?;
    match find_nul(&json) {
        Some(path) => Err(Error::invalid(path.trim_start_matches('.'), NO_NUL)),
        None => Ok(json),
    }
}

pub(super) fn malformed(detail: impl Into<String>) -> Error {
    Error::new(StatusCode::BAD_REQUEST, "malformed_body", detail)
}

/// The path of the first NUL, which PostgreSQL can store neither in text nor in JSON.
pub fn find_nul(json: &Value) -> Option<String> {
    match json {
        Value::String(text) => text.contains('\0').then(String::new),
        Value::Array(items) => (items.iter().enumerate())
            .find_map(|(index, item)| Some(format!("[{index}]{}", find_nul(item)?))),
        Value::Object(fields) => fields.iter().find_map(|(name, value)| {
            let below = if name.contains('\0') { String::new() } else { find_nul(value)? };
            Some(format!(".{}{below}", name.escape_debug()))
        }),
        _ => None,
    }
}

fn wrong_field(error: serde_path_to_error::Error<impl Display>) -> Error {
    let (path, message) = (error.path().to_string(), error.inner().to_string());
    // serde reports these two at the enclosing object.
    let named = |prefix: &str| {
        let name = message.strip_prefix(prefix)?.strip_suffix('`')?;
        Some(format!("{path}.{name}").trim_start_matches('.').to_owned())
    };
    if let Some(field) = named("missing field `") {
        Error::invalid(field, "is required")
    } else if let Some(field) = named("duplicate field `") {
        Error::invalid(field, "must be given only once")
    } else {
        let message =
            message.split_once(", expected struct ").map_or(&*message, |_| "must be an object");
        Error::invalid(crate::text::clip(&path, 200), crate::text::clip(message, 300))
    }
}
