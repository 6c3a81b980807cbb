//! The token introspection endpoint (RFC 7662), which says whether a token is active.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::IntoResponse;
use foundation::Result;
use foundation::http::{parse_form, read_body};
use identity_connectors::jwt_payload;
use identity_records::clients::{Client, Origin};
use identity_sessions::grants;
use identity_sessions::recent_clients::CachedClient;
use identity_sessions::tokens::eligibility::Eligibility;
use identity_sessions::tokens::verify::TokenCheck;
use serde::Deserialize;

use crate::client_auth::ClientFields;
use crate::error::OAuthError;
use crate::{OAuth, client_auth};

const ACTIVE_FIELD: &str = r#""active":true"#;
const BEARER_FIELD: &str = r#""token_type":"Bearer""#;

#[derive(Deserialize)]
struct TokenForm {
    token: Option<String>,
    client_id: Option<String>,
    client_secret: Option<String>,
}

/// Reads the form that introspection and revocation share, and authenticates the client.
pub(crate) async fn read_client_and_token(
    oauth: &OAuth,
    headers: &HeaderMap,
    request: Request,
) -> Result<(Arc<CachedClient>, String), OAuthError> {
    let TokenForm { token, client_id, client_secret } = parse_form(&read_body(request).await?)?;
    let client =
        client_auth::authenticate_cached(oauth, headers, ClientFields { client_id, client_secret })
            .await?;
    let token =
        token.ok_or_else(|| OAuthError::invalid_request("token is missing from the form"))?;
    Ok((client, token))
}

/// `POST /oauth/introspect`. A token that the caller may not ask about is reported as inactive.
pub async fn introspect(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<impl IntoResponse, OAuthError> {
    let (cached, token) = read_client_and_token(&oauth, &headers, request).await?;
    let client = &cached.client;
    if client.secret_hash.is_none() {
        return Err(OAuthError::new(
            "invalid_client",
            "introspection needs a client with a secret",
        ));
    }

    // Access tokens are JWTs. Refresh tokens are random strings without a dot.
    let claims = if token.contains('.') {
        access_token_claims(&oauth, client, &token).await?
    } else {
        refresh_token_claims(&oauth, client, &token).await?
    };
    let body = match claims {
        Some(json) => append_json_field(json, ACTIVE_FIELD),
        None => br#"{"active":false}"#.to_vec(),
    };
    Ok(([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], body))
}

/// Appends a field to a JSON object without parsing it, because introspection is a hot path.
/// Tenantry wrote the object, so it is not empty and its last byte is `}`.
fn append_json_field(mut object: Vec<u8>, field: &str) -> Vec<u8> {
    let end = object.pop();
    debug_assert_eq!(end, Some(b'}'));
    [&object, b",".as_slice(), field.as_bytes(), b"}"].concat()
}

/// Returns the claims of an active access token as JSON, if the caller may see them.
///
/// Every client may ask about its own tokens. A client of the operator may also ask about tokens
/// for its audience, and the client that bootstrap created may ask about all tokens.
async fn access_token_claims(
    oauth: &OAuth,
    caller: &Client,
    token: &str,
) -> Result<Option<Vec<u8>>> {
    let TokenCheck::Valid(claims) = oauth.sessions.validate_token(token).await? else {
        return Ok(None);
    };
    let may_introspect = claims.client_id == caller.id
        || caller.origin == Origin::Bootstrap
        || (caller.tenant_id.is_none() && claims.aud.includes(caller.audience()));
    if !may_introspect {
        return Ok(None);
    }
    Ok(jwt_payload(token).map(|json| append_json_field(json, BEARER_FIELD)))
}

/// Describes an unused refresh token as JSON, if it is the caller's and its user still has access.
async fn refresh_token_claims(
    oauth: &OAuth,
    caller: &Client,
    token: &str,
) -> Result<Option<Vec<u8>>> {
    let db = &oauth.cx.db;
    let grant = grants::find_by_unused_refresh_token(db, token, oauth.cx.now()).await?;
    let Some(grant) = grant.filter(|grant| grant.client_id == caller.id) else { return Ok(None) };
    if let Eligibility::Ineligible(_) = oauth.sessions.check_eligibility(db, &grant).await? {
        return Ok(None);
    }
    let claims = serde_json::json!({
        "iss": oauth.cx.public_url.as_str(),
        "sub": grant.account_id,
        "exp": grant.expires_at.timestamp(),
        "client_id": grant.client_id,
        "scope": grant.scope,
        "tenant_id": grant.tenant_id,
    });
    Ok(Some(serde_json::to_vec(&claims)?))
}
