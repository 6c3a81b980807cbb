//! The protocols of tenants' identity providers. None knows the database.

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

/// A person as their provider describes them.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct ExternalIdentity {
    /// Who numbers the subjects, where the protocol names that.
    pub issuer: String,
    pub subject: String,
    /// All else that was received, by the provider's names.
    pub attributes: BTreeMap<String, Vec<String>>,
    /// Whether the provider says that it checked a second factor.
    pub mfa: bool,
    /// The provider has left the groups out because there are too many.
    pub groups_withheld: bool,
    /// What finds the person again, in a directory that can be asked.
    pub handle: Option<String>,
}

impl ExternalIdentity {
    /// The values of the first of these attributes that has any, in any letter case.
    pub fn values<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> &[String] {
        let of = |name: &str| {
            let mut all = self.attributes.iter();
            all.find(|(key, values)| key.eq_ignore_ascii_case(name) && !values.is_empty())
        };
        names.into_iter().find_map(of).map_or(&[], |(_, values)| values)
    }

    pub fn value<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Option<&str> {
        self.values(names).first().map(String::as_str)
    }
}

/// Why a provider vouched for nobody.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum ProviderError {
    /// The person is unknown or disabled, or their secret is wrong. Only admins learn which.
    #[error("{0}")]
    Wrong(String),
    /// The person is who they say, and may not come in.
    #[error("{0}")]
    Denied(String),
    #[error("the provider cannot be reached: {0}")]
    Unreachable(String),
    /// Its answer will not do, or the connection is set up wrongly.
    #[error("{0}")]
    Failed(String),
}

impl ProviderError {
    pub fn failed(why: impl ToString) -> Self {
        Self::Failed(foundation::text::clip(&why.to_string(), 1000))
    }

    fn wrong(why: &str) -> Self {
        Self::Wrong(why.to_owned())
    }
}

impl From<RequestError> for ProviderError {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Refused(why) => Self::Failed(format!("the provider is not used: {why}")),
            RequestError::Down(why) => Self::Unreachable(why),
        }
    }
}

/// What a connector is given for one piece of work.
pub struct ConnectorContext<'a> {
    pub connection: Uuid,
    /// Names the connector in the metrics.
    pub integration: &'static str,
    /// When the connection was last changed.
    pub revision: DateTime,
    pub now: DateTime,
    /// The connection's URL on our side, before `/callback`, `/acs` or `/metadata`.
    pub base: String,
    pub fence: GuardedClient,
    pub ca_pem: Option<&'a str>,
    pub memory: &'a ProviderCache,
}

impl ConnectorContext<'_> {
    async fn timed<T>(
        &self,
        work: impl Future<Output = Result<T, ProviderError>>,
    ) -> Result<T, ProviderError> {
        let is_well = |done: &Result<T, ProviderError>| {
            !matches!(done, Err(ProviderError::Unreachable(_) | ProviderError::Failed(_)))
        };
        METRICS.call(self.integration, work, is_well).await
    }

    async fn send(&self, request: Request<Vec<u8>>) -> Result<GuardedResponse, ProviderError> {
        self.timed(self.exchange(request)).await
    }

    async fn exchange(&self, request: Request<Vec<u8>>) -> Result<GuardedResponse, ProviderError> {
        let answer = self.fence.send(request).await?;
        match answer.status() {
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                Err(ProviderError::Unreachable(format!("it answers {status}")))
            }
            _ => Ok(answer),
        }
    }

    async fn get(
        &self,
        url: &str,
        headers: &[(&str, &str)],
    ) -> Result<GuardedResponse, ProviderError> {
        let request = headers.iter().fold(Request::get(url), |r, (name, v)| r.header(*name, *v));
        self.send(request.body(Vec::new()).map_err(ProviderError::failed)?).await
    }
}

/// How a browser gets to a provider.
pub enum ProviderRedirect {
    Redirect(String),
    Post { action: String, fields: Vec<(String, String)> },
}

/// Decodes the claims of a JWT. It checks nothing, so verify the token before trusting them.
pub fn jwt_payload(token: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()
}
