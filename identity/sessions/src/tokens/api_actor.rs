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

/// Middleware for the API: no request passes without an `Actor`.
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
    pub async fn api_actor(&self, headers: &HeaderMap) -> Result<Actor> {
        let missing = || Error::unauthenticated("Send an access token as `Authorization: Bearer`.");
        let claims = self
            .validate_token(bearer(headers).ok_or_else(missing)?)
            .await?
            .valid_or(Error::unauthenticated)?;
        let is_admin = claims.roles.iter().any(|role| role == SYSTEM_ADMIN_ROLE);
        let has_rights = is_admin || scopes::allows_api_access(&claims.scope);
        if !has_rights || !claims.aud.includes(&self.api_audience()) {
            let detail = "The token is not for this API. Ask for it with a `tenantry` scope.";
            return Err(Error::unauthenticated(detail));
        }
        if claims.tenant_id.is_some() {
            let gone = || Error::unauthenticated("The user or their tenant is no longer active.");
            return Ok(self.active_user_of(&claims).await?.ok_or_else(gone)?.1.actor());
        }
        let (id, scopes) =
            (claims.client_id.clone(), claims.scope.split(' ').map(str::to_owned).collect());
        Ok(if is_admin { Actor::ApiClient { id } } else { Actor::Service { id, scopes } })
    }
}
