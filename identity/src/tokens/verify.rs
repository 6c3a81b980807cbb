//! Checks access tokens, and turns one into the `Actor` of an API call.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use foundation::db::Read;
use foundation::http::note_tenant;
use foundation::{AccountId, Actor, Error, Result, TenantId};
use tenants::Tenant;

use super::claims::{IdTokenHint, Verified};
use super::{SYSTEM_ADMIN_ROLE, scopes};
use crate::keys::shared;
use crate::members::{self, Member};
use crate::oauth::{Grant, grants};
use crate::{Identity, clients, domains, spent};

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
    /// Checks signature, issuer and expiry. The audience is for the caller to check.
    pub(crate) fn verify(&self, token: &str) -> Result<Verified, &'static str> {
        const NOT_OURS: &str = "The token is not an access token of this server.";
        let claims = self.keys.signed_claims(token).or_else(|| self.shared_key_claims(token));
        match claims.ok_or(NOT_OURS)? {
            claims if claims.iss != self.cx.public_url.as_str() => Err(NOT_OURS),
            claims if claims.exp <= self.cx.now().timestamp() => Err("The token has expired."),
            claims => Ok(claims),
        }
    }

    fn shared_key_claims(&self, token: &str) -> Option<Verified> {
        let claims: Verified = serde_json::from_slice(&shared::payload(token)?).ok()?;
        let (secret, typ) = (
            self.signing_secrets.get(&claims.client_id)?,
            jsonwebtoken::decode_header(token).ok()?.typ?,
        );
        shared::is_ours(&self.cx, secret, &typ, token).then_some(claims)
    }

    /// Verifies the token, and checks that neither it nor its grant or client has been ended.
    pub(crate) async fn accept(&self, token: &str) -> Result<Result<Verified, &'static str>> {
        let claims = match self.verify(token) {
            Ok(claims) => claims,
            refused => return Ok(refused),
        };
        let db = &self.cx.db;
        let stands = match claims.sid {
            Some(grant) => grants::exists(db, grant).await?,
            None => clients::store::find(db, &claims.client_id).await?.is_some(),
        };
        let stands = stands && !spent::is_spent(db, &claims.jti).await?;
        Ok(if stands { Ok(claims) } else { Err("The token has been revoked.") })
    }

    /// An ID token of ours, expired or not.
    pub(crate) fn id_token_hint(&self, token: &str) -> Option<IdTokenHint> {
        let hint: IdTokenHint = self.keys.signed_claims(token)?;
        (hint.iss == self.cx.public_url.as_str() && hint.client_id.is_none()).then_some(hint)
    }

    /// The grant's user, if they may have tokens and their sign-in meets today's policy.
    pub(crate) async fn holder_of(
        &self,
        db: &impl Read,
        grant: &Grant,
    ) -> Result<Result<(Tenant, Member), &'static str>> {
        let Some((tenant, member)) = Self::entitled(db, grant.tenant_id, grant.account_id).await?
        else {
            return Ok(Err("the user or tenant is not active"));
        };
        Ok(
            match grant.proof.short_of(self.policy_for(db, &tenant, &member).await?, self.cx.now())
            {
                Some(_) => Err("the tenant's policy asks the user to sign in again"),
                None => Ok((tenant, member)),
            },
        )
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
        let Some(mut member) = member else { return Ok(None) };
        if let Some(email) =
            member.email.as_ref().filter(|_| !member.email_verified && !member.email_disputed)
        {
            member.email_verified = domains::owner_of_address(db, email).await? == Some(tenant);
        }
        let tenant = tenants::find(db, tenant).await?;
        note_tenant(tenant.id);
        Ok(tenant.is_active().then_some((tenant, member)))
    }

    pub async fn api_actor(&self, headers: &HeaderMap) -> Result<Actor> {
        let missing = || Error::unauthenticated("Send an access token as `Authorization: Bearer`.");
        let claims = self
            .accept(bearer(headers).ok_or_else(missing)?)
            .await?
            .map_err(Error::unauthenticated)?;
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
