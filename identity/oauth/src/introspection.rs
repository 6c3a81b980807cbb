//! Asking whether a token is good (RFC 7662), and ending one (RFC 7009).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::IntoResponse;
use foundation::Result;
use foundation::http::{parse_form, read_body};
use identity_connectors::jwt_payload;
use identity_records::clients::{Client, Origin};
use identity_sessions::recent_clients::CachedClient;
use identity_sessions::tokens::eligibility::Eligibility;
use identity_sessions::tokens::verify::TokenCheck;
use identity_sessions::{grants, revocations};
use serde::Deserialize;

use crate::client_auth::ClientFields;
use crate::error::OAuthError;
use crate::{OAuth, client_auth};

const ACTIVE: &str = r#""active":true"#;
const BEARER: &str = r#""token_type":"Bearer""#;

#[derive(Deserialize)]
struct Fields {
    token: Option<String>,
    client_id: Option<String>,
    client_secret: Option<String>,
}

async fn read(
    oauth: &OAuth,
    headers: &HeaderMap,
    request: Request,
) -> Result<(Arc<CachedClient>, String), OAuthError> {
    let Fields { token, client_id, client_secret } = parse_form(&read_body(request).await?)?;
    let client =
        client_auth::recognise(oauth, headers, ClientFields { client_id, client_secret }).await?;
    let missing = || OAuthError::request("token is missing from the form");
    Ok((client, token.ok_or_else(missing)?))
}

pub async fn introspect(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<impl IntoResponse, OAuthError> {
    let (seen, token) = read(&oauth, &headers, request).await?;
    let client = &seen.client;
    if client.secret_hash.is_none() {
        return Err(OAuthError::new(
            "invalid_client",
            "introspection needs a client with a secret",
        ));
    }
    let claims = match token.contains('.') {
        true => access_token(&oauth, client, &token).await?,
        false => refresh_token(&oauth, client, &token).await?,
    };
    let answer = claims.map_or_else(|| br#"{"active":false}"#.to_vec(), |json| with(json, ACTIVE));
    Ok(([(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], answer))
}

/// Adds a member to an object that we have written, which spares reading it and writing it again.
fn with(mut object: Vec<u8>, member: &str) -> Vec<u8> {
    let end = object.pop();
    debug_assert_eq!(end, Some(b'}'));
    [&object, b",".as_slice(), member.as_bytes(), b"}"].concat()
}

/// The operator's clients may ask about a token that is meant for them, a tenant's about its own.
async fn access_token(oauth: &OAuth, asker: &Client, token: &str) -> Result<Option<Vec<u8>>> {
    let TokenCheck::Valid(claims) = oauth.sessions.validate_token(token).await? else {
        return Ok(None);
    };
    let may_ask = claims.client_id == asker.id
        || asker.origin == Origin::Bootstrap
        || (asker.tenant_id.is_none() && claims.aud.includes(asker.audience()));
    Ok(jwt_payload(token).filter(|_| may_ask).map(|json| with(json, BEARER)))
}

async fn refresh_token(oauth: &OAuth, asker: &Client, token: &str) -> Result<Option<Vec<u8>>> {
    let (db, now) = (&oauth.cx.db, oauth.cx.now());
    let grant = grants::by_unused_refresh_token(db, token, now).await?;
    let Some(grant) = grant.filter(|grant| grant.client_id == asker.id) else { return Ok(None) };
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

/// A token that is unknown, or another client's, gets the same answer and stays as it is.
pub async fn revoke(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<StatusCode, OAuthError> {
    let (seen, token) = read(&oauth, &headers, request).await?;
    let client = &seen.client;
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
