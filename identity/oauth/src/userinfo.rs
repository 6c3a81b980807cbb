//! The userinfo endpoint (OIDC Core section 5.3).

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use foundation::Result;
use foundation::http::{parse_form, read_body};
use identity_records::clients::scopes;
use identity_sessions::tokens::verify::bearer;
use serde::Deserialize;

use crate::OAuth;
use crate::error::OAuthError;

#[derive(Deserialize)]
struct UserinfoForm {
    access_token: Option<String>,
}

/// Returns the user's current claims. The access token is read from the `Authorization` header, or
/// else from the form (RFC 6750 section 2).
pub async fn userinfo(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<Response, OAuthError> {
    let invalid_token = |reason: &str| OAuthError::new("invalid_token", reason);
    let posted = parse_form::<UserinfoForm>(&read_body(request).await?)?.access_token;
    let token =
        bearer(&headers).or(posted.as_deref()).ok_or_else(|| invalid_token("no access token"))?;

    let claims = oauth.sessions.validate_token(token).await?.valid_or(invalid_token)?;
    if !scopes::has(&claims.scope, "openid") {
        return Err(OAuthError::new("insufficient_scope", "the token lacks the scope openid"));
    }

    let user = oauth.sessions.active_user_of(&claims).await?;
    let (tenant, member) = user.ok_or_else(|| invalid_token("the user or tenant is not active"))?;
    Ok(Json(oauth.sessions.user_claims(&tenant, &member, &claims.scope)).into_response())
}
