//! The connectors layer of identity: clients for OpenID Connect, SAML, LDAP and Keystone.
//!
//! A connector talks to an external identity provider and returns an [`ExternalIdentity`]. It never
//! uses the database: linking that identity to an account is the job of `identity-authn`.
//!
//! A tenant's admin chooses the provider's URL, so neither the URL nor the responses are trusted.
//! All traffic goes through a [`GuardedClient`], which limits the addresses that can be reached.

mod cache;
pub mod keystone;
pub mod ldap;
pub mod oidc;
pub mod saml;

use std::collections::BTreeMap;

use axum::http::{Request, StatusCode};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use foundation::DateTime;
use foundation::egress::{GuardedClient, GuardedResponse, RequestError};
use foundation::metrics::METRICS;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

pub use cache::ProviderCache;

/// A person as their identity provider describes them.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct ExternalIdentity {
    /// The issuer within which `subject` is unique. Empty if the protocol has no issuer.
    pub issuer: String,
    /// The provider's stable id for the person.
    pub subject: String,
    /// The claims or attributes that were received, under the provider's names for them.
    pub attributes: BTreeMap<String, Vec<String>>,
    /// Whether the provider says that it checked a second factor.
    pub mfa: bool,
    /// Whether the provider left out groups because the person has too many.
    pub groups_withheld: bool,
    /// For LDAP and Keystone, the key with which the person can be looked up again later.
    pub handle: Option<String>,
}

impl ExternalIdentity {
    /// Returns the values of the first attribute in `names` that has any. Names ignore letter case.
    pub fn values<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> &[String] {
        for name in names {
            for (key, values) in &self.attributes {
                if key.eq_ignore_ascii_case(name) && !values.is_empty() {
                    return values;
                }
            }
        }
        &[]
    }

    /// Returns the first of [`Self::values`].
    pub fn value<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Option<&str> {
        self.values(names).first().map(String::as_str)
    }
}

/// Why a sign-in through a provider did not succeed.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum ProviderError {
    /// The user is unknown or disabled, or the password or code is wrong. Only admins see the text,
    /// so that a visitor cannot find out which users exist.
    #[error("{0}")]
    Wrong(String),
    /// The person is authenticated, but is not allowed to sign in.
    #[error("{0}")]
    Denied(String),
    /// The provider is down or overloaded. A later attempt may succeed.
    #[error("the provider cannot be reached: {0}")]
    Unreachable(String),
    /// The provider's response is invalid, or the connection's settings are wrong.
    #[error("{0}")]
    Failed(String),
}

impl ProviderError {
    /// Builds a [`Self::Failed`]. The text is shortened, because it may quote the provider.
    pub fn failed(reason: impl ToString) -> Self {
        Self::Failed(foundation::text::clip(&reason.to_string(), 1000))
    }

    fn wrong(reason: &str) -> Self {
        Self::Wrong(reason.to_owned())
    }
}

impl From<RequestError> for ProviderError {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Refused(reason) => {
                Self::Failed(format!("the provider is not used: {reason}"))
            }
            RequestError::Down(reason) => Self::Unreachable(reason),
        }
    }
}

/// What a connector needs to know about its connection, for one operation.
pub struct ConnectorContext<'a> {
    /// The connection's id.
    pub connection: Uuid,
    /// The connector's label in the metrics, such as `sso/oidc`.
    pub integration: &'static str,
    /// When the connection was last changed. It is part of the cache key, so that a change to the
    /// settings discards what was cached.
    pub revision: DateTime,
    pub now: DateTime,
    /// The connection's base URL at Tenantry. `/callback`, `/acs` and `/metadata` are below it.
    pub base: String,
    /// The client for all traffic to the provider.
    pub guarded_client: GuardedClient,
    /// The CA certificates to trust in place of the system's.
    pub ca_pem: Option<&'a str>,
    /// This node's cache of providers' metadata, keys and service tokens.
    pub cache: &'a ProviderCache,
}

impl ConnectorContext<'_> {
    /// Runs a call to the provider, and records its duration and outcome in the metrics.
    async fn with_metrics<T>(
        &self,
        call: impl Future<Output = Result<T, ProviderError>>,
    ) -> Result<T, ProviderError> {
        // A provider that rejects a wrong password is working properly.
        let is_healthy = |result: &Result<T, ProviderError>| {
            !matches!(result, Err(ProviderError::Unreachable(_) | ProviderError::Failed(_)))
        };
        METRICS.call(self.integration, call, is_healthy).await
    }

    /// Sends an HTTP request. A 5xx or 429 response becomes [`ProviderError::Unreachable`].
    async fn send(&self, request: Request<Vec<u8>>) -> Result<GuardedResponse, ProviderError> {
        self.with_metrics(self.send_unmeasured(request)).await
    }

    async fn send_unmeasured(
        &self,
        request: Request<Vec<u8>>,
    ) -> Result<GuardedResponse, ProviderError> {
        let response = self.guarded_client.send(request).await?;
        let status = response.status();
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            return Err(ProviderError::Unreachable(format!("it answers {status}")));
        }
        Ok(response)
    }

    async fn get(
        &self,
        url: &str,
        headers: &[(&str, &str)],
    ) -> Result<GuardedResponse, ProviderError> {
        let mut request = Request::get(url);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        self.send(request.body(Vec::new()).map_err(ProviderError::failed)?).await
    }
}

/// How to send the browser to the provider's sign-in page.
pub enum ProviderRedirect {
    /// An HTTP redirect to this URL.
    Redirect(String),
    /// A form that the browser posts to the URL `action` (SAML's HTTP-POST binding).
    Post { action: String, fields: Vec<(String, String)> },
}

/// Decodes the claims of a JWT. It checks nothing, so verify the token before trusting them.
pub fn jwt_payload(token: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()
}
