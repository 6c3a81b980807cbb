//! The claims of access tokens and ID tokens.

use foundation::{AccountId, Email, Role, TenantId};
use identity_records::clients::scopes;
use identity_records::members::Member;
use serde::{Deserialize, Serialize};
use tenants::{Metadata, Slug, Tenant};
use uuid::Uuid;

use crate::Sessions;
use crate::grants::Grant;

/// The claims about the tenant that a token is for.
#[derive(Serialize)]
pub struct TenantClaims<'a> {
    tenant_id: TenantId,
    tenant_slug: &'a Slug,
    tenant_tier: &'a str,
    /// The claims that the operator has defined in the config.
    #[serde(flatten)]
    custom: Metadata,
}

impl<'a> TenantClaims<'a> {
    pub fn new(tenant: &'a Tenant, custom: Metadata) -> Self {
        Self { tenant_id: tenant.id, tenant_slug: &tenant.slug, tenant_tier: &tenant.tier, custom }
    }
}

/// When and how the user authenticated.
#[derive(Clone, Copy, Serialize)]
pub struct SessionClaims {
    pub auth_time: i64,
    pub amr: &'static [&'static str],
    /// The id of the grant. Ending the grant revokes the token.
    pub sid: Uuid,
}

impl From<&Grant> for SessionClaims {
    fn from(grant: &Grant) -> Self {
        Self { auth_time: grant.auth.at.timestamp(), amr: grant.auth.methods(), sid: grant.id }
    }
}

/// The claims about a user, the same in the access token, the ID token and userinfo.
#[derive(Serialize)]
pub struct UserClaims<'a> {
    sub: String,
    #[serde(flatten)]
    tenant: TenantClaims<'a>,
    roles: [Role; 1],
    groups: &'a [String],
    preferred_username: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    email: Option<&'a Email>,
    #[serde(skip_serializing_if = "Option::is_none")]
    email_verified: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    locale: Option<&'a str>,
}

impl Sessions {
    /// Returns the claims about a user that `scope` allows.
    pub fn user_claims<'a>(
        &self,
        tenant: &'a Tenant,
        member: &'a Member,
        scope: &str,
    ) -> UserClaims<'a> {
        let email = member.email.as_ref().filter(|_| scopes::has(scope, "email"));
        let has_profile_scope = scopes::has(scope, "profile");
        UserClaims {
            sub: member.account_id.to_string(),
            tenant: TenantClaims::new(tenant, self.records.claims.of(tenant, Some(member))),
            roles: [member.role],
            groups: &member.groups,
            preferred_username: &member.username,
            email,
            email_verified: email.map(|_| member.email_verified),
            name: member.name.as_deref().filter(|_| has_profile_scope),
            locale: has_profile_scope.then_some(member.locale.as_str()),
        }
    }
}

/// The claims about a client that acts for itself.
#[derive(Serialize)]
pub struct ClientClaims<'a> {
    pub sub: &'a str,
    pub roles: &'a [&'a str],
    #[serde(flatten)]
    pub tenant: Option<TenantClaims<'a>>,
}

/// An access token (RFC 9068 section 2.2) about the subject `S`.
#[derive(Serialize)]
pub struct AccessClaims<'a, S> {
    pub iss: &'a str,
    pub aud: Audience,
    pub iat: i64,
    pub exp: i64,
    pub jti: Uuid,
    pub client_id: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    pub scope: &'a str,
    #[serde(flatten)]
    pub session: Option<SessionClaims>,
    #[serde(flatten)]
    pub subject: S,
}

/// An ID token (OpenID Connect Core section 2).
#[derive(Serialize)]
pub struct IdClaims<'a> {
    pub iss: &'a str,
    pub aud: &'a str,
    pub iat: i64,
    pub exp: i64,
    #[serde(flatten)]
    pub session: SessionClaims,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nonce: Option<&'a str>,
    pub at_hash: String,
    #[serde(flatten)]
    pub user: &'a UserClaims<'a>,
}

/// The `aud` claim, which is a string or an array (RFC 7519 section 4.1.3).
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Audience {
    One(String),
    Several(Vec<String>),
}

impl Audience {
    pub fn includes(&self, name: &str) -> bool {
        match self {
            Self::One(audience) => audience == name,
            Self::Several(audiences) => audiences.iter().any(|audience| audience == name),
        }
    }
}

/// The claims that are read from an ID token when a client sends it back as `id_token_hint`.
#[derive(Clone, Deserialize)]
pub struct IdTokenHint {
    pub iss: String,
    pub sub: AccountId,
    pub aud: String,
    pub sid: Uuid,
    /// Only access tokens have this claim. It is read so that they can be rejected as hints.
    pub client_id: Option<String>,
}

/// The claims of an access token whose signature has been verified. An ID token cannot be parsed as
/// this type, because it has no `client_id` or `jti`.
#[derive(Clone, Deserialize)]
pub struct VerifiedClaims {
    pub iss: String,
    pub sub: String,
    pub aud: Audience,
    pub iat: i64,
    pub exp: i64,
    pub jti: String,
    pub sid: Option<String>,
    pub client_id: String,
    #[serde(default)]
    pub scope: String,
    pub roles: Vec<String>,
    #[serde(default)]
    pub groups: Vec<String>,
    pub preferred_username: Option<String>,
    pub email: Option<String>,
    pub tenant_id: Option<TenantId>,
    pub tenant_slug: Option<String>,
    pub tenant_tier: Option<String>,
}
