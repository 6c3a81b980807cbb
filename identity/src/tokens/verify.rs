//! Checks access tokens, and turns one into the `Actor` of an API call.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use foundation::db::Read;
use foundation::http::note_tenant;
use foundation::{AccountId, Actor, Error, Result, TenantId};
use jsonwebtoken::{Algorithm, Validation};
use tenants::Tenant;

use super::claims::Verified;
use super::{ACCESS_TOKEN_TYPE, SYSTEM_ADMIN_ROLE, scopes};
use crate::Identity;
use crate::members::{self, Member};

/// Middleware for the API: no request passes without an `Actor`.
pub async fn require_token(
    State(identity): State<Identity>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let actor = identity.api_actor(request.headers()).await?;
    request.extensions_mut().insert(actor);
    Ok(next.run(request).await)
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

impl Identity {
    /// Checks signature, type, issuer and expiry. The audience is for the caller to check.
    pub(crate) fn verify(&self, token: &str) -> Result<Verified, &'static str> {
        const NOT_OURS: &str = "The token is not an access token of this server.";
        let header = jsonwebtoken::decode_header(token).map_err(|_| NOT_OURS)?;
        let kid = header.kid.filter(|_| header.typ.as_deref() == Some(ACCESS_TOKEN_TYPE));
        let key = kid.and_then(|kid| self.keys.verifier(&kid)).ok_or(NOT_OURS)?;
        let mut signature_only = Validation::new(Algorithm::RS256);
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);
        let decoded = jsonwebtoken::decode::<Verified>(token, key, &signature_only);
        match decoded.map_err(|_| NOT_OURS)?.claims {
            claims if claims.iss != self.cx.public_url.as_str() => Err(NOT_OURS),
            claims if claims.exp <= self.cx.now().timestamp() => Err("The token has expired."),
            claims => Ok(claims),
        }
    }

    /// The user that a token is about, as they are now, if they may still have tokens.
    pub(crate) async fn user_of(&self, claims: &Verified) -> Result<Option<(Tenant, Member)>> {
        match (claims.tenant_id, claims.sub.parse()) {
            (Some(tenant), Ok(account)) => Self::entitled(&self.cx.db, tenant, account).await,
            _ => Ok(None),
        }
    }

    /// The one rule for who gets tokens: an active member of an active tenant.
    pub(crate) async fn entitled(
        db: &impl Read,
        tenant: TenantId,
        account: AccountId,
    ) -> Result<Option<(Tenant, Member)>> {
        let member = members::store::find(db, tenant, account).await?.filter(Member::is_active);
        let Some(member) = member else { return Ok(None) };
        let tenant = tenants::find(db, tenant).await?;
        note_tenant(tenant.id);
        Ok(tenant.is_active().then_some((tenant, member)))
    }

    pub async fn api_actor(&self, headers: &HeaderMap) -> Result<Actor> {
        let missing = || Error::unauthenticated("Send an access token as `Authorization: Bearer`.");
        let claims =
            self.verify(bearer(headers).ok_or_else(missing)?).map_err(Error::unauthenticated)?;
        let is_admin = claims.roles.iter().any(|role| role == SYSTEM_ADMIN_ROLE);
        let has_rights = is_admin || scopes::reaches_api(&claims.scope);
        if !has_rights || !claims.aud.includes(&self.api_audience()) {
            let detail = "The token is not for this API. Ask for it with a `tenantry` scope.";
            return Err(Error::unauthenticated(detail));
        }
        if claims.tenant_id.is_some() {
            let gone = || Error::unauthenticated("The user or their tenant is no longer active.");
            return Ok(self.user_of(&claims).await?.ok_or_else(gone)?.1.actor());
        }
        let (id, scopes) = (claims.client_id, claims.scope.split(' ').map(str::to_owned).collect());
        Ok(if is_admin { Actor::ApiClient { id } } else { Actor::Service { id, scopes } })
    }
}
