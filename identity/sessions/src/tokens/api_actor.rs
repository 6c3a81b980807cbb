//! Turns an access token into the `Actor` of an API call.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::Next;
use axum::response::Response;
use foundation::{Actor, Error, Result};
use identity_records::clients::scopes;

use crate::Sessions;
use crate::tokens::SYSTEM_ADMIN_ROLE;
use crate::tokens::verify::bearer;

/// Middleware that rejects a request without a valid access token, and adds the token's [`Actor`]
/// to every other request.
pub async fn require_token(
    State(sessions): State<Arc<Sessions>>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let actor = sessions.api_actor(request.headers()).await?;
    request.extensions_mut().insert(actor);
    Ok(next.run(request).await)
}

impl Sessions {
    /// Authenticates an API request by its bearer token.
    pub async fn api_actor(&self, headers: &HeaderMap) -> Result<Actor> {
        let missing = || Error::unauthenticated("Send an access token as `Authorization: Bearer`.");
        let token = bearer(headers).ok_or_else(missing)?;
        let claims = self.validate_token(token).await?.valid_or(Error::unauthenticated)?;
        let is_admin = claims.roles.iter().any(|role| role == SYSTEM_ADMIN_ROLE);
        let has_rights = is_admin || scopes::allows_api_access(&claims.scope);
        if !has_rights || !claims.aud.includes(&self.api_audience()) {
            let detail = "The token is not for this API. Ask for it with a `tenantry` scope.";
            return Err(Error::unauthenticated(detail));
        }

        if claims.tenant_id.is_some() {
            // The user's current role applies, not the role in the token.
            let Some((_, member)) = self.active_user_of(&claims).await? else {
                return Err(Error::unauthenticated(
                    "The user or their tenant is no longer active.",
                ));
            };
            return Ok(member.actor());
        }

        let id = claims.client_id.clone();
        if is_admin {
            return Ok(Actor::ApiClient { id });
        }
        let scopes = claims.scope.split(' ').map(str::to_owned).collect();
        Ok(Actor::Service { id, scopes })
    }
}
