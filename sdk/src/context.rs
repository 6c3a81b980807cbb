//! Who is calling.

use std::fmt;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::Deserialize;
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::Error;

/// A user's role in their tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// `tenant_admin`.
    Admin,
    /// `tenant_user`. An admin passes for one, and a machine client does not.
    User,
}

/// The caller, from a verified token. As an extractor it needs [`AuthLayer`](crate::AuthLayer).
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct TenantContext {
    /// Key your data on it.
    pub tenant_id: Uuid,
    /// The tenant's name in hosts.
    pub tenant_slug: String,
    /// As it was when the token was issued.
    pub tenant_tier: String,
    /// The user's id, or a machine client's.
    #[serde(rename = "sub")]
    pub subject: String,
    /// Unique within the tenant. A machine client has none.
    #[serde(rename = "preferred_username")]
    pub username: Option<String>,
    /// With the scope `email`, if the user has one.
    pub email: Option<String>,
    /// As the token spells them.
    pub roles: Vec<String>,
    /// The user's groups in this tenant.
    #[serde(default)]
    pub groups: Vec<String>,
    /// The other claims, your own among them.
    #[serde(flatten)]
    pub claims: Map<String, Value>,
    #[serde(skip)]
    pub(crate) token: Token,
}

#[derive(Clone, Default)]
pub(crate) struct Token(pub String);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

impl TenantContext {
    /// Whether the user has this role, or a higher one.
    pub fn has_role(&self, role: Role) -> bool {
        self.roles
            .iter()
            .any(|has| has == "tenant_admin" || (role == Role::User && has == "tenant_user"))
    }

    /// Fails with 403 without it.
    pub fn require_role(&self, role: Role) -> Result<(), Error> {
        self.has_role(role)
            .then_some(())
            .ok_or_else(|| Error::Forbidden(format!("this needs the role {role:?}")))
    }

    /// Fails with 403 for someone outside it.
    pub fn require_group(&self, group: &str) -> Result<(), Error> {
        let is_in = self.groups.iter().any(|has| has == group);
        is_in.then_some(()).ok_or_else(|| Error::Forbidden(format!("this needs the group {group}")))
    }

    /// The access token itself.
    pub fn token(&self) -> &str {
        &self.token.0
    }

    /// Makes a request to the next service on the caller's behalf.
    pub fn forward(&self, request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
        request.bearer_auth(self.token())
    }
}

impl<S: Sync> FromRequestParts<S> for TenantContext {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let missing = || Error::Setup("this route is not behind AuthLayer".to_owned());
        parts.extensions.get().cloned().ok_or_else(missing)
    }
}
