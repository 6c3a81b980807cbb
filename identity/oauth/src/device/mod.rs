//! The device grant (RFC 8628): the part that the device sees.

pub mod approval;
pub mod store;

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
const INTERVAL: TimeDelta = TimeDelta::seconds(5);
/// No vowels, so no words (RFC 8628 section 6.1).
const ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";

#[derive(sqlx::FromRow)]
pub struct DeviceRequest {
    pub client_id: String,
    scope: String,
    pub tenant_id: Option<TenantId>,
    decision: Option<db::Json<DeviceDecision>>,
    polled_at: Option<DateTime>,
    pub expires_at: DateTime,
}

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
struct Fields {
    scope: Option<String>,
    tenant: Option<String>,
}

#[derive(Serialize)]
pub struct Authorization {
    device_code: String,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: i64,
    interval: i64,
}

pub async fn authorize(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<Json<Authorization>, OAuthError> {
    let body = read_body(request).await?;
    let cx = &oauth.cx;
    let client = client_auth::authenticate(&cx.db, &headers, parse_form(&body)?).await?;
    if !client.may_use(GrantType::DeviceCode) {
        return Err(OAuthError::new("unauthorized_client", "this client may not use device_code"));
    }
    let Fields { scope, tenant } = parse_form(&body)?;
    let scope = scopes::for_user(&client, &scope.unwrap_or_default()).map_err(OAuthError::scope)?;
    let tenant = match tenant {
        None => None,
        Some(reference) => {
            let found = tenants::find_by_reference(&cx.db, &reference).await?;
            Some(found.ok_or_else(|| OAuthError::request("tenant names no tenant"))?.id)
        }
    };
    let pending = DeviceRequest {
        client_id: client.id,
        scope,
        tenant_id: tenant,
        decision: None,
        polled_at: None,
        expires_at: cx.now() + LIFETIME,
    };
    let (mut tx, device_code) = (cx.db.begin().await?, random_token());
    let user_code = loop {
        let user_code = random_user_code();
        if store::insert(&mut tx, &device_code, &user_code, &pending).await? {
            break user_code;
        }
    };
    tx.commit().await?;
    let verification_uri = cx.public_url.join("/device");
    Ok(Json(Authorization {
        verification_uri_complete: format!("{verification_uri}?user_code={user_code}"),
        verification_uri,
        device_code,
        user_code,
        expires_in: LIFETIME.num_seconds(),
        interval: INTERVAL.num_seconds(),
    }))
}

fn random_user_code() -> String {
    let letter =
        |_| char::from(ALPHABET[usize::from(u16::from_le_bytes(random_bytes())) % ALPHABET.len()]);
    normalize_user_code(&(0..8).map(letter).collect::<String>())
}

/// A code in the form that is stored and shown, however it was typed.
pub fn normalize_user_code(typed: &str) -> String {
    let mut code: String = typed.chars().filter(char::is_ascii_alphabetic).take(20).collect();
    code.insert(code.len().min(4), '-');
    code.to_ascii_uppercase()
}

pub async fn poll(oauth: &OAuth, client: &Client, code: &str) -> Result<TokenResponse, OAuthError> {
    let mut tx = oauth.cx.db.begin().await?;
    let pending = store::lock(&mut tx, code, &client.id).await?;
    let pending = pending.ok_or_else(|| OAuthError::grant("the device code is unknown or used"))?;
    let (tenant, account, session, auth) = match pending.decision.as_deref() {
        _ if pending.expires_at <= tx.now() => {
            return Err(OAuthError::new("expired_token", "start again"));
        }
        None => return Err(wait(tx, code, &pending).await?),
        Some(DeviceDecision::Denied) => {
            return Err(OAuthError::new("access_denied", "the person refused"));
        }
        Some(DeviceDecision::Approved { tenant, account, session, auth }) => {
            (*tenant, *account, *session, *auth)
        }
    };
    store::delete(&mut tx, code).await?;
    if !session::store::lock_and_check(&mut tx, account, session).await? {
        return Err(OAuthError::grant("the sign-in that allowed it has ended"));
    }
    let user = active_member(&tx, tenant, account).await?;
    let (_, member) = user.ok_or_else(|| OAuthError::grant("the user or tenant is not active"))?;
    let grant = grants::create_without_code(&mut tx, client, &pending.scope, &member, auth).await?;
    token::issue(oauth, tx, client, &grant).await
}

async fn wait(mut tx: Tx, code: &str, pending: &DeviceRequest) -> foundation::Result<OAuthError> {
    // A second's slack, for a device whose polls are delayed unevenly.
    let too_soon =
        pending.polled_at.is_some_and(|at| tx.now() < at + INTERVAL - TimeDelta::seconds(1));
    store::note_poll(&mut tx, code).await?;
    tx.commit().await?;
    let error = if too_soon { "slow_down" } else { "authorization_pending" };
    Ok(OAuthError::new(error, "the person has not decided yet"))
}
