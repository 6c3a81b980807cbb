//! The device's side of the device authorization grant (RFC 8628).
//!
//! A device without a browser gets a secret *device code* and a short *user code*. The person types
//! the user code in a browser and decides there (see [`approval`]). Meanwhile the device polls the
//! token endpoint with the device code.

pub mod approval;
mod store;

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::http::{parse_form, read_body};
use foundation::secrets::{random_bytes, random_token};
use foundation::{AccountId, DateTime, Result, TenantId, db};
use identity_records::clients::{Client, GrantType, scopes};
use identity_records::members::eligibility::active_member;
use identity_sessions::auth_context::AuthContext;
use identity_sessions::tokens::issue::TokenResponse;
use identity_sessions::{grants, session};
use serde::{Deserialize, Serialize};

use crate::error::OAuthError;
use crate::{OAuth, client_auth, token};

const LIFETIME: TimeDelta = TimeDelta::minutes(10);
const POLL_INTERVAL: TimeDelta = TimeDelta::seconds(5);
/// How early a poll may arrive, because the network delays some polls more than others.
const POLL_TOLERANCE: TimeDelta = TimeDelta::seconds(1);
/// The alphabet has no vowels, so that a code cannot spell a word (RFC 8628 section 6.1).
const USER_CODE_ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const USER_CODE_LETTERS: usize = 8;
/// Letters beyond this many are ignored in a code that a person has typed.
const MAX_TYPED_LETTERS: usize = 20;

/// A device's request for tokens, as stored in `device_requests`.
#[derive(sqlx::FromRow)]
pub struct DeviceRequest {
    pub client_id: String,
    scope: String,
    /// The tenant that the device asked for, if any.
    pub tenant_id: Option<TenantId>,
    /// `None` until the person has decided.
    decision: Option<db::Json<DeviceDecision>>,
    polled_at: Option<DateTime>,
    pub expires_at: DateTime,
}

/// What the person decided. An approval records who they are, and how they authenticated.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceDecision {
    Denied,
    Approved {
        tenant: TenantId,
        account: AccountId,
        #[serde(rename = "sign_in")]
        session: uuid::Uuid,
        #[serde(rename = "proof")]
        auth: AuthContext,
    },
}

#[derive(Deserialize)]
struct DeviceForm {
    scope: Option<String>,
    tenant: Option<String>,
}

/// The device authorization response (RFC 8628 section 3.2).
#[derive(Serialize)]
pub(crate) struct DeviceAuthorization {
    device_code: String,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: i64,
    interval: i64,
}

/// `POST /oauth/device`: stores a new request, and returns its two codes.
pub(crate) async fn authorize(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<Json<DeviceAuthorization>, OAuthError> {
    let body = read_body(request).await?;
    let cx = &oauth.cx;
    let client = client_auth::authenticate(&cx.db, &headers, parse_form(&body)?).await?;
    if !client.may_use(GrantType::DeviceCode) {
        return Err(OAuthError::new("unauthorized_client", "this client may not use device_code"));
    }

    let DeviceForm { scope, tenant } = parse_form(&body)?;
    let scope =
        scopes::for_user(&client, &scope.unwrap_or_default()).map_err(OAuthError::invalid_scope)?;
    let tenant = match tenant {
        None => None,
        Some(reference) => {
            let found = tenants::find_by_reference(&cx.db, &reference).await?;
            Some(found.ok_or_else(|| OAuthError::invalid_request("tenant names no tenant"))?.id)
        }
    };
    let device_request = DeviceRequest {
        client_id: client.id,
        scope,
        tenant_id: tenant,
        decision: None,
        polled_at: None,
        expires_at: cx.now() + LIFETIME,
    };

    let mut tx = cx.db.begin().await?;
    let device_code = random_token();
    // User codes are short, so a new one may already be taken.
    let user_code = loop {
        let user_code = random_user_code();
        if store::insert(&mut tx, &device_code, &user_code, &device_request).await? {
            break user_code;
        }
    };
    tx.commit().await?;

    let verification_uri = cx.public_url.join("/device");
    Ok(Json(DeviceAuthorization {
        verification_uri_complete: format!("{verification_uri}?user_code={user_code}"),
        verification_uri,
        device_code,
        user_code,
        expires_in: LIFETIME.num_seconds(),
        interval: POLL_INTERVAL.num_seconds(),
    }))
}

fn random_user_code() -> String {
    let mut letters = String::new();
    for _ in 0..USER_CODE_LETTERS {
        let index = usize::from(u16::from_le_bytes(random_bytes())) % USER_CODE_ALPHABET.len();
        letters.push(char::from(USER_CODE_ALPHABET[index]));
    }
    normalize_user_code(&letters)
}

/// Converts a typed user code to the form that is stored and shown, such as `BCDF-GHJK`.
pub fn normalize_user_code(typed: &str) -> String {
    let mut code: String =
        typed.chars().filter(char::is_ascii_alphabetic).take(MAX_TYPED_LETTERS).collect();
    code.insert(code.len().min(4), '-');
    code.to_ascii_uppercase()
}

/// Answers a device's poll of the token endpoint (RFC 8628 section 3.5). An approved request is
/// deleted when its tokens are issued, so the device code works once.
pub(crate) async fn poll(
    oauth: &OAuth,
    client: &Client,
    device_code: &str,
) -> Result<TokenResponse, OAuthError> {
    let mut tx = oauth.cx.db.begin().await?;
    let Some(request) = store::lock(&mut tx, device_code, &client.id).await? else {
        return Err(OAuthError::invalid_grant("the device code is unknown or used"));
    };
    if request.expires_at <= tx.now() {
        return Err(OAuthError::new("expired_token", "start again"));
    }
    let Some(decision) = request.decision.as_deref() else {
        return Err(record_pending_poll(tx, device_code, &request).await?);
    };
    let DeviceDecision::Approved { tenant, account, session, auth } = *decision else {
        return Err(OAuthError::new("access_denied", "the person refused"));
    };

    store::delete(&mut tx, device_code).await?;
    if !session::store::lock_and_check(&mut tx, account, session).await? {
        return Err(OAuthError::invalid_grant("the sign-in that allowed it has ended"));
    }
    let Some((_, member)) = active_member(&tx, tenant, account).await? else {
        return Err(OAuthError::invalid_grant("the user or tenant is not active"));
    };
    let grant = grants::create_without_code(&mut tx, client, &request.scope, &member, auth).await?;
    token::issue_for_grant(oauth, tx, client, &grant).await
}

/// Stores the time of a poll that came before the decision, and commits. Returns the OAuth error
/// that tells the device to keep polling, or to slow down.
async fn record_pending_poll(
    mut tx: Tx,
    device_code: &str,
    request: &DeviceRequest,
) -> Result<OAuthError> {
    let is_too_soon = request
        .polled_at
        .is_some_and(|last_poll| tx.now() < last_poll + POLL_INTERVAL - POLL_TOLERANCE);
    store::record_poll(&mut tx, device_code).await?;
    tx.commit().await?;
    let error = if is_too_soon { "slow_down" } else { "authorization_pending" };
    Ok(OAuthError::new(error, "the person has not decided yet"))
}
