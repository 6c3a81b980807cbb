//! The caller of a request: their tenant, identity, roles and groups.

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
    /// The role `tenant_admin`.
    Admin,
    /// The role `tenant_user`. A check for this role also accepts an admin, but not a machine
    /// client.
    User,
}

/// The caller, as their verified access token describes them.
///
/// A handler can take it as an axum extractor, if the route is behind an
/// [`AuthLayer`](crate::AuthLayer).
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct TenantContext {
    /// The tenant's id. It never changes, so store your data under it.
    pub tenant_id: Uuid,
    /// The tenant's short name, as it appears in host names.
    pub tenant_slug: String,
    /// The tenant's tier at the time when the token was issued.
    pub tenant_tier: String,
    /// The id of the user, or of the machine client.
    #[serde(rename = "sub")]
    pub subject: String,
    /// The user's name, which is unique within the tenant. A machine client has none.
    #[serde(rename = "preferred_username")]
    pub username: Option<String>,
    /// The user's email, if they have one and the token has the scope `email`.
    pub email: Option<String>,
    /// The token's `roles` claim, such as `tenant_admin`.
    pub roles: Vec<String>,
    /// The user's groups in this tenant.
    #[serde(default)]
    pub groups: Vec<String>,
    /// All other claims, including your custom ones.
    #[serde(flatten)]
    pub claims: Map<String, Value>,
    #[serde(skip)]
    pub(crate) token: Token,
}

/// An access token that `Debug` does not print, so that it stays out of logs.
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
        let has = |name: &str| self.roles.iter().any(|given| given == name);
        match role {
            Role::Admin => has("tenant_admin"),
            Role::User => has("tenant_admin") || has("tenant_user"),
        }
    }

    /// Fails with 403 unless the user has this role, or a higher one.
    pub fn require_role(&self, role: Role) -> Result<(), Error> {
        if !self.has_role(role) {
            return Err(Error::Forbidden(format!("this needs the role {role:?}")));
        }
        Ok(())
    }

    /// Fails with 403 unless the user is in this group.
    pub fn require_group(&self, group: &str) -> Result<(), Error> {
        if !self.groups.iter().any(|given| given == group) {
            return Err(Error::Forbidden(format!("this needs the group {group}")));
        }
        Ok(())
    }

    /// The access token itself.
    pub fn token(&self) -> &str {
        &self.token.0
    }

    /// Adds the caller's token to a request, to call another service on their behalf.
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
