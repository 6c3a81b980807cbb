//! The token endpoint (RFC 6749 section 3.2), with one function for each grant type.
//!
//! # Reused codes and refresh tokens
//!
//! An authorization code and all refresh tokens that follow from it belong to one stored *grant*. A
//! request locks the grant's row before it looks at whether the code or token has been used. So of
//! several concurrent requests, exactly one is the first.
//!
//! **A code works once.** A second use means that the code has leaked, so the grant is revoked,
//! together with the tokens from the first use (RFC 6749 section 4.1.2). The client, the redirect
//! URI and the PKCE verifier are checked first. So someone who has only seen a code that PKCE
//! protects can neither use it up nor revoke the grant.
//!
//! **A refresh token is replaced at each use** (RFC 9700 section 4.14.2). The old one still works
//! for `REUSE_GRACE_PERIOD` after its first use, and reuse does not extend that time. A later use
//! revokes the grant, because Tenantry cannot tell whether the thief or the client sent it.
//!
//! **A request that fails for another reason uses nothing up.** The code or token is marked as used
//! in the transaction that issues the new tokens, and an error rolls that back. So a client can
//! retry after an invalid scope, or after an outage of the user's LDAP or Keystone directory.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use chrono::TimeDelta;
use foundation::Result;
use foundation::db::Tx;
use foundation::http::{parse_form, read_body};
use foundation::secrets::{base64url, constant_time_eq, sha256};
use identity_authn::federation::recheck::Recheck;
use identity_records::clients::{Client, GrantType, scopes};
use identity_sessions::grants;
use identity_sessions::grants::Grant;
use identity_sessions::recent_clients::CachedClient;
use identity_sessions::tokens::eligibility::Eligibility;
use identity_sessions::tokens::issue::TokenResponse;
use serde::Deserialize;

use crate::error::OAuthError;
use crate::{OAuth, client_auth, device, token_exchange};

/// How long a refresh token still works after its first use. Two browser tabs may refresh with
/// the same token at nearly the same time.
const REUSE_GRACE_PERIOD: TimeDelta = TimeDelta::seconds(10);
/// If a code is redeemed this soon after an LDAP or Keystone login, the directory is not asked
/// about the user again.
const FRESH_LOGIN_PERIOD: TimeDelta = TimeDelta::minutes(1);

pub const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
pub const EXCHANGE_GRANT: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

#[derive(Deserialize)]
struct TokenForm {
    grant_type: Option<String>,
    code: Option<String>,
    device_code: Option<String>,
    redirect_uri: Option<String>,
    code_verifier: Option<String>,
    refresh_token: Option<String>,
    scope: Option<String>,
}

/// `POST /oauth/token`: authenticates the client, and runs the grant type that it asks for.
pub async fn issue_tokens(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<Json<TokenResponse>, OAuthError> {
    let body = read_body(request).await?;
    let form: TokenForm = parse_form(&body)?;
    let name = required("grant_type", &form.grant_type)?;

    // This grant type stores nothing, so with a cached client it needs no database query.
    if name == GrantType::ClientCredentials.as_str() {
        let cached = client_auth::authenticate_cached(&oauth, &headers, parse_form(&body)?).await?;
        return client_credentials(&oauth, &cached, &form).map(Json);
    }

    let client = client_auth::authenticate(&oauth.cx.db, &headers, parse_form(&body)?).await?;
    let unsupported =
        || OAuthError::new("unsupported_grant_type", "see grant_types_supported in discovery");
    let grant_type = match name {
        DEVICE_GRANT => GrantType::DeviceCode,
        EXCHANGE_GRANT => GrantType::TokenExchange,
        name => name.parse().map_err(|_| unsupported())?,
    };
    require_grant_type(&client, grant_type, name)?;

    let tokens = match grant_type {
        GrantType::AuthorizationCode => redeem_code(&oauth, &client, &form).await?,
        GrantType::RefreshToken => refresh(&oauth, &client, &form).await?,
        GrantType::DeviceCode => {
            device::poll(&oauth, &client, required("device_code", &form.device_code)?).await?
        }
        GrantType::TokenExchange => {
            token_exchange::exchange(&oauth, &client, parse_form(&body)?).await?
        }
        GrantType::ClientCredentials | GrantType::DirectLogin => return Err(unsupported()),
    };
    Ok(Json(tokens))
}

fn require_grant_type(
    client: &Client,
    grant_type: GrantType,
    name: &str,
) -> Result<(), OAuthError> {
    if !client.may_use(grant_type) {
        return Err(OAuthError::new(
            "unauthorized_client",
            format!("this client may not use {name}"),
        ));
    }
    Ok(())
}

/// Issues an access token for the client itself (RFC 6749 section 4.4).
fn client_credentials(
    oauth: &OAuth,
    cached: &CachedClient,
    form: &TokenForm,
) -> Result<TokenResponse, OAuthError> {
    require_grant_type(&cached.client, GrantType::ClientCredentials, "client_credentials")?;
    if cached.owner.as_ref().is_some_and(|tenant| !tenant.is_active()) {
        return Err(OAuthError::invalid_grant("the client's tenant is not active"));
    }
    let scope = scopes::for_client(&cached.client, form.scope.as_deref().unwrap_or_default());
    let scope = scope.map_err(OAuthError::invalid_scope)?;
    Ok(oauth.sessions.client_token(cached, &scope)?)
}

/// Exchanges an authorization code for tokens (RFC 6749 section 4.1.3).
async fn redeem_code(
    oauth: &OAuth,
    client: &Client,
    form: &TokenForm,
) -> Result<TokenResponse, OAuthError> {
    let code = required("code", &form.code)?;
    let (mut tx, grant) =
        lock_grant_after_recheck(oauth, client, GrantCredential::Code(code)).await?;
    if form.redirect_uri != grant.redirect_uri {
        return Err(OAuthError::invalid_grant(
            "redirect_uri is not the one that the code was sent to",
        ));
    }
    if !pkce_matches(grant.code_challenge.as_deref(), form.code_verifier.as_deref()) {
        return Err(OAuthError::invalid_grant("code_verifier does not match the code_challenge"));
    }

    if grant.code_used {
        grant.revoke(tx, "reused").await?;
        return Err(OAuthError::invalid_grant("the code has been used"));
    }
    grant.redeem_code(&mut tx, grants::GRANT_LIFETIME).await?;
    issue_for_grant(oauth, tx, client, &grant).await
}

fn pkce_matches(challenge: Option<&str>, verifier: Option<&str>) -> bool {
    match (challenge, verifier) {
        (Some(challenge), Some(verifier)) => {
            constant_time_eq(challenge, base64url(sha256(verifier)))
        }
        (None, None) => true,
        (Some(_), None) => false,
        // A verifier without a challenge is a downgrade attack (RFC 9700 section 4.8.2).
        (None, Some(_)) => false,
    }
}

/// Exchanges a refresh token for new tokens (RFC 6749 section 6).
async fn refresh(
    oauth: &OAuth,
    client: &Client,
    form: &TokenForm,
) -> Result<TokenResponse, OAuthError> {
    let token = required("refresh_token", &form.refresh_token)?;
    let (mut tx, mut grant) =
        lock_grant_after_recheck(oauth, client, GrantCredential::RefreshToken(token)).await?;
    let first_used_at = grant.mark_refresh_token_used(&mut tx, token).await?;
    if first_used_at + REUSE_GRACE_PERIOD < tx.now() {
        grant.revoke(tx, "reused").await?;
        return Err(OAuthError::invalid_grant("the refresh token has been used"));
    }

    // These changes affect only the tokens that are issued now. The stored grant keeps its scope.
    let scope = scopes::for_refresh(client, &grant.scope, form.scope.as_deref());
    grant.scope = scope.map_err(OAuthError::invalid_scope)?;
    // A refreshed ID token has no nonce (OIDC Core section 12.2).
    grant.nonce = None;
    issue_for_grant(oauth, tx, client, &grant).await
}

/// What a client presents to get tokens from an existing grant.
#[derive(Clone, Copy)]
enum GrantCredential<'a> {
    Code(&'a str),
    RefreshToken(&'a str),
}

/// Locks the grant. If it came from an LDAP or Keystone login, that directory is first asked
/// whether the user still has access.
async fn lock_grant_after_recheck(
    oauth: &OAuth,
    client: &Client,
    credential: GrantCredential<'_>,
) -> Result<(Tx, Grant), OAuthError> {
    let (tx, grant) = lock_grant(oauth, client, credential).await?;
    let is_fresh_login = matches!(credential, GrantCredential::Code(_))
        && tx.now() < grant.auth.at + FRESH_LOGIN_PERIOD;
    let connection = match grant.auth.sso {
        Some(upstream) if upstream.is_directory && !is_fresh_login => upstream.connection,
        _ => return Ok((tx, grant)),
    };

    // No transaction may stay open during a network call.
    drop(tx);
    let recheck = oauth.authn.recheck_user(connection, grant.account_id).await?;
    if let Recheck::ProviderFailed(error) = recheck {
        tracing::warn!(%connection, %error, "cannot check a user again");
        let description = "the user's directory cannot be asked; try again with the same request";
        return Err(OAuthError::temporarily_unavailable(description));
    }
    // If the user has lost access, the recheck has ended the grant, and this fails.
    lock_grant(oauth, client, credential).await
}

/// Opens a transaction and locks the grant. Another client's grant is treated as unknown.
async fn lock_grant(
    oauth: &OAuth,
    client: &Client,
    credential: GrantCredential<'_>,
) -> Result<(Tx, Grant), OAuthError> {
    let mut tx = oauth.cx.db.begin().await?;
    let grant = match credential {
        GrantCredential::Code(code) => grants::lock_by_code(&mut tx, code).await?,
        GrantCredential::RefreshToken(token) => {
            grants::lock_by_refresh_token(&mut tx, token).await?
        }
    };
    let Some(grant) = grant.filter(|grant| grant.client_id == client.id) else {
        return Err(OAuthError::invalid_grant(match credential {
            GrantCredential::Code(_) => "the code is unknown or has expired",
            GrantCredential::RefreshToken(_) => "the refresh token is unknown or has ended",
        }));
    };
    Ok((tx, grant))
}

/// Checks that the grant's user may still get tokens, issues them, and commits.
pub async fn issue_for_grant(
    oauth: &OAuth,
    tx: Tx,
    client: &Client,
    grant: &Grant,
) -> Result<TokenResponse, OAuthError> {
    let (tenant, member) = match oauth.sessions.check_eligibility(&tx, grant).await? {
        Eligibility::Eligible(tenant, member) => (tenant, member),
        Eligibility::Ineligible(reason) => return Err(OAuthError::invalid_grant(reason)),
    };
    Ok(oauth.sessions.issue_tokens(tx, client, grant, &tenant, &member).await?)
}

fn required<'a>(name: &str, value: &'a Option<String>) -> Result<&'a str, OAuthError> {
    value
        .as_deref()
        .ok_or_else(|| OAuthError::invalid_request(format!("{name} is missing from the form")))
}
