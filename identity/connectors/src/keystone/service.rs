//! Calls Keystone's HTTP API, mostly as the connection's service user.

use axum::http::{Request, StatusCode};
use foundation::egress::GuardedResponse;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{RECEIPT_HEADER, Settings};
use crate::cache::CacheMode;
use crate::{ConnectorContext, ProviderError};

const GRANT_READER_ADVICE: &str = "give it the role reader on the system scope \
    (openstack role add --system all --user NAME reader)";

pub fn header<'a>(response: &'a GuardedResponse, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The part of a JSON response to deserialize.
#[derive(Clone, Copy)]
pub enum BodyPart {
    Whole,
    /// The value of this top-level field.
    Field(&'static str),
}

/// Deserializes a part of the response. The status is not checked.
pub fn parse_body<T: DeserializeOwned>(
    response: &GuardedResponse,
    part: BodyPart,
) -> Result<T, ProviderError> {
    let mut body: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let value = match part {
        BodyPart::Whole => Some(&mut body),
        BodyPart::Field(name) => body.get_mut(name),
    };
    let parsed = value.and_then(|value| serde_json::from_value(value.take()).ok());
    parsed.ok_or_else(|| unexpected_response(response))
}

pub fn unexpected_response(response: &GuardedResponse) -> ProviderError {
    ProviderError::failed(format!(
        "url is not Keystone's v3 API, or it objects: it answers {}",
        response.status()
    ))
}

impl Settings {
    fn url_of(&self, path: &str) -> String {
        format!("{}/v3/{path}", self.url.trim().trim_end_matches('/').trim_end_matches("/v3"))
    }

    /// Asks Keystone for a token. `receipt` continues a sign-in whose password was accepted.
    pub(super) async fn authenticate(
        &self,
        cx: &ConnectorContext<'_>,
        auth: Value,
        receipt: Option<&str>,
    ) -> Result<GuardedResponse, ProviderError> {
        let mut request = Request::post(self.url_of("auth/tokens?nocatalog"));
        if let Some(receipt) = receipt {
            request = request.header(RECEIPT_HEADER, receipt);
        }
        let request = request
            .header("content-type", "application/json")
            .body(json!({"auth": auth}).to_string().into_bytes());
        cx.send(request.map_err(ProviderError::failed)?).await
    }

    /// Reads a resource as the service user, and returns `None` if it does not exist.
    /// `subject_token` is a token for Keystone to validate.
    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        cx: &ConnectorContext<'_>,
        path: &str,
        part: BodyPart,
        subject_token: Option<&str>,
    ) -> Result<Option<T>, ProviderError> {
        for cache_mode in [CacheMode::UseCached, CacheMode::Refresh] {
            let token: String = cx.cached(cache_mode, self.service_token(cx)).await?;
            let mut headers = vec![("x-auth-token", token.as_str())];
            if let Some(subject_token) = subject_token {
                headers.push(("x-subject-token", subject_token));
            }
            let response = cx.get(&self.url_of(path), &headers).await?;
            match response.status() {
                // The cached token may have expired, or be older than a change of roles.
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {}
                StatusCode::NOT_FOUND => {
                    // Require Keystone's error body, so that a proxy's 404 does not look like a
                    // deleted user.
                    parse_body::<Value>(&response, BodyPart::Field("error"))?;
                    return Ok(None);
                }
                _ => return parse_body(&response, part).map(Some),
            }
        }

        let resource = match part {
            BodyPart::Whole => path,
            BodyPart::Field(name) => name,
        };
        Err(ProviderError::failed(format!(
            "Keystone answers 403 when the service user reads {resource}; {GRANT_READER_ADVICE}"
        )))
    }

    /// Lists the `identity` objects to try for the service user. There are several, because its
    /// domain may be given as an id or as a name, or not at all.
    fn service_identities(&self) -> Vec<Value> {
        let domains = match &self.service_domain {
            Some(domain) => vec![domain.as_str()],
            None if self.domain.eq_ignore_ascii_case("default") => vec![self.domain.as_str()],
            None => vec![self.domain.as_str(), "default"],
        };
        let mut identities = Vec::new();
        for id_or_name in domains {
            for domain in [json!({"id": id_or_name}), json!({"name": id_or_name})] {
                let user =
                    json!({"name": self.username, "domain": domain, "password": self.password});
                identities.push(json!({"methods": ["password"], "password": {"user": user}}));
            }
        }
        identities
    }

    /// Signs the service user in. The token has the system scope, because the `reader` role that
    /// the service user needs applies only in that scope.
    async fn service_token(&self, cx: &ConnectorContext<'_>) -> Result<String, ProviderError> {
        let identities = self.service_identities();
        for identity in &identities {
            let auth = json!({"identity": identity, "scope": {"system": {"all": true}}});
            let response = self.authenticate(cx, auth, None).await?;
            match header(&response, "x-subject-token") {
                Some(token) => return Ok(token.to_owned()),
                None if response.status() == StatusCode::UNAUTHORIZED => {}
                None => return Err(unexpected_response(&response)),
            }
        }
        // Keystone answers 401 both for a wrong password and for a missing role. A request without
        // a scope needs no role, so it tells the two apart.
        for identity in identities {
            let auth = json!({"identity": identity, "scope": "unscoped"});
            if self.authenticate(cx, auth, None).await?.status().is_success() {
                return Err(ProviderError::failed(format!(
                    "the service user has no system role, so Keystone would answer 403; \
                     {GRANT_READER_ADVICE}"
                )));
            }
        }
        Err(ProviderError::failed(
            "Keystone refuses the service user; see username, password and service_domain",
        ))
    }
}
