//! The token revocation endpoint (RFC 7009).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode};
use identity_sessions::{grants, revocations};

use crate::OAuth;
use crate::error::OAuthError;
use crate::introspection::read_client_and_token;

/// `POST /oauth/revoke`: revokes one access token, or the whole grant of a refresh token.
///
/// A token that is unknown, or that belongs to another client, is left alone and gets the same
/// response. So the response reveals nothing about the token.
pub async fn revoke(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<StatusCode, OAuthError> {
    let (cached, token) = read_client_and_token(&oauth, &headers, request).await?;
    let client = &cached.client;
    let mut tx = oauth.cx.db.begin().await?;
    if let Ok(claims) = oauth.sessions.verify_signature(&token) {
        if claims.client_id == client.id {
            revocations::revoke(&mut tx, &claims.jti).await?;
            tx.commit().await?;
        }
    } else if let Some(grant) = grants::lock_by_refresh_token(&mut tx, &token).await?
        && grant.client_id == client.id
    {
        grant.revoke(tx, "revoked").await?;
    }
    Ok(StatusCode::OK)
}
