//! What our tokens say.

use foundation::{Email, Role, TenantId};
use serde::{Deserialize, Serialize};
use tenants::{Slug, Tenant};

use super::scopes;
use crate::members::Member;

/// The claims about a user, the same in the access token, the ID token and userinfo.
#[derive(Serialize)]
pub struct UserClaims<'a> {
    sub: String,
    tenant_id: TenantId,
    tenant_slug: &'a Slug,
    tenant_tier: &'a str,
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

impl<'a> UserClaims<'a> {
    pub fn new(tenant: &'a Tenant, member: &'a Member, scope: &str) -> Self {
        let (email, profile) = (scopes::has(scope, "email"), scopes::has(scope, "profile"));
        Self {
            sub: member.account_id.to_string(),
            tenant_id: tenant.id,
            tenant_slug: &tenant.slug,
            tenant_tier: &tenant.tier,
            roles: [member.role],
            groups: &member.groups,
            preferred_username: member.email.as_str(),
            email: email.then_some(&member.email),
            email_verified: email.then_some(member.email_verified),
            name: member.name.as_deref().filter(|_| profile),
            locale: profile.then_some(member.locale.as_str()),
        }
    }
}

/// The claims about a client that acts for itself.
#[derive(Serialize)]
pub struct ClientClaims<'a> {
    pub sub: &'a str,
    pub roles: &'a [&'a str],
}

/// An access token (RFC 9068 section 2.2) about the subject `S`.
#[derive(Serialize)]
pub struct AccessClaims<'a, S> {
    pub iss: &'a str,
    pub aud: Audience,
    pub iat: i64,
    pub exp: i64,
    pub jti: uuid::Uuid,
    pub client_id: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    pub scope: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth_time: Option<i64>,
    #[serde(flatten)]
    pub subject: S,
}

#[derive(Serialize)]
pub struct IdClaims<'a> {
    pub iss: &'a str,
    pub aud: &'a str,
    pub iat: i64,
    pub exp: i64,
    pub auth_time: i64,
    pub amr: [&'a str; 1],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nonce: Option<&'a str>,
    pub at_hash: String,
    #[serde(flatten)]
    pub user: &'a UserClaims<'a>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Audience {
    One(String),
    Several(Vec<String>),
}

impl Audience {
    pub fn includes(&self, name: &str) -> bool {
        match self {
            Self::One(one) => one == name,
            Self::Several(all) => all.iter().any(|one| one == name),
        }
    }
}

/// What we read back from an access token.
#[derive(Deserialize)]
pub struct Verified {
    pub iss: String,
    pub sub: String,
    pub aud: Audience,
    pub exp: i64,
    pub client_id: String,
    #[serde(default)]
    pub scope: String,
    pub roles: Vec<String>,
    pub tenant_id: Option<TenantId>,
}
