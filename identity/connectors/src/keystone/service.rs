//! Keystone's API, as the connection's service user calls it.

use axum::http::{Request, StatusCode};
use foundation::egress::GuardedResponse;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{ConnectorContext, ProviderError, Settings};

const NEEDS_READER: &str = "give it the role reader on the system scope \
    (openstack role add --system all --user NAME reader)";

pub fn header<'a>(answer: &'a GuardedResponse, name: &str) -> Option<&'a str> {
    answer.headers().get(name)?.to_str().ok()
}

/// Stands for the whole answer, in place of a key.
pub const WHOLE: &str = "";

/// The object that the answer has under `key`.
pub fn read<T: DeserializeOwned>(answer: &GuardedResponse, key: &str) -> Result<T, ProviderError> {
    let mut body: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    let found = if key == WHOLE { Some(&mut body) } else { body.get_mut(key) };
    let found = found.and_then(|found| serde_json::from_value(found.take()).ok());
    found.ok_or_else(|| unexpected(answer))
}

pub fn unexpected(answer: &GuardedResponse) -> ProviderError {
    ProviderError::failed(format!(
        "url is not Keystone's v3 API, or it objects: it answers {}",
        answer.status()
    ))
}

impl Settings {
    fn url_of(&self, path: &str) -> String {
        format!("{}/v3/{path}", self.url.trim().trim_end_matches('/').trim_end_matches("/v3"))
    }

    pub(super) async fn authenticate(
        &self,
        call: &ConnectorContext<'_>,
        auth: Value,
        receipt: Option<&str>,
    ) -> Result<GuardedResponse, ProviderError> {
        let request = Request::post(self.url_of("auth/tokens?nocatalog"));
        let request = (receipt.into_iter())
            .fold(request, |request, receipt| request.header(super::RECEIPT, receipt))
            .header("content-type", "application/json")
            .body(json!({"auth": auth}).to_string().into_bytes());
        call.send(request.map_err(ProviderError::failed)?).await
    }

    /// `None` for a 404. `subject` is a token to ask about.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        call: &ConnectorContext<'_>,
        path: &str,
        key: &str,
        subject: Option<&str>,
    ) -> Result<Option<T>, ProviderError> {
        for anew in [false, true] {
            let token: String = call.remembered(anew, self.service_token(call)).await?;
            let mut headers = vec![("x-auth-token", token.as_str())];
            headers.extend(subject.map(|subject| ("x-subject-token", subject)));
            let answer = call.get(&self.url_of(path), &headers).await?;
            match answer.status() {
                // Our token has expired, or is older than a change of roles.
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN if !anew => {}
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => break,
                // A proxy's 404 must not pass for a deleted user.
                StatusCode::NOT_FOUND => return read::<Value>(&answer, "error").map(|_| None),
                _ => return read(&answer, key).map(Some),
            }
        }
        let what = if key == WHOLE { path } else { key };
        Err(ProviderError::failed(format!(
            "Keystone answers 403 when the service user reads {what}; {NEEDS_READER}"
        )))
    }

    /// Only a token with the system scope has the role's rights.
    async fn service_token(&self, call: &ConnectorContext<'_>) -> Result<String, ProviderError> {
        let domains = match &self.service_domain {
            Some(own) => vec![own.as_str()],
            None if self.domain.eq_ignore_ascii_case("default") => vec![self.domain.as_str()],
            None => vec![self.domain.as_str(), "default"],
        };
        let identities =
            domains.iter().flat_map(|d| [json!({"id": d}), json!({"name": d})]).map(|domain| {
                let user =
                    json!({"name": self.username, "domain": domain, "password": self.password});
                json!({"methods": ["password"], "password": {"user": user}})
            });
        let identities: Vec<Value> = identities.collect();
        for identity in &identities {
            let auth = json!({"identity": identity, "scope": {"system": {"all": true}}});
            let answer = self.authenticate(call, auth, None).await?;
            match header(&answer, "x-subject-token") {
                Some(token) => return Ok(token.to_owned()),
                None if answer.status() == StatusCode::UNAUTHORIZED => {}
                None => return Err(unexpected(&answer)),
            }
        }
        // Keystone gives the same 401 for a wrong password and for a missing role.
        for identity in identities {
            let auth = json!({"identity": identity, "scope": "unscoped"});
            if self.authenticate(call, auth, None).await?.status().is_success() {
                return Err(ProviderError::failed(format!(
                    "the service user has no system role, so Keystone would answer 403; \
                     {NEEDS_READER}"
                )));
            }
        }
        Err(ProviderError::failed(
            "Keystone refuses the service user; see username, password and service_domain",
        ))
    }
}
