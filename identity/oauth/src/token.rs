//! The token endpoint: one function per grant type.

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

/// Two tabs may refresh with one token at nearly the same time. Later reuse is theft.
const REUSE_GRACE: TimeDelta = TimeDelta::seconds(10);
const JUST_NOW: TimeDelta = TimeDelta::minutes(1);

pub const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
pub const EXCHANGE_GRANT: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

type Answer = Result<TokenResponse, OAuthError>;

#[derive(Deserialize)]
struct Fields {
    grant_type: Option<String>,
    code: Option<String>,
    device_code: Option<String>,
    redirect_uri: Option<String>,
    code_verifier: Option<String>,
    refresh_token: Option<String>,
    scope: Option<String>,
}

pub async fn issue_tokens(
    State(oauth): State<Arc<OAuth>>,
    headers: HeaderMap,
    request: Request,
) -> Result<Json<TokenResponse>, OAuthError> {
    let body = read_body(request).await?;
    let fields: Fields = parse_form(&body)?;
    let name = required("grant_type", &fields.grant_type)?;
    if name == GrantType::ClientCredentials.as_str() {
        let seen = client_auth::recognise(&oauth, &headers, parse_form(&body)?).await?;
        return for_client(&oauth, &seen, &fields).map(Json);
    }
    let client = client_auth::authenticate(&oauth.cx.db, &headers, parse_form(&body)?).await?;
    let unsupported =
        || OAuthError::new("unsupported_grant_type", "see grant_types_supported in discovery");
    let grant_type = match name {
        DEVICE_GRANT => GrantType::DeviceCode,
        EXCHANGE_GRANT => GrantType::TokenExchange,
        name => name.parse().map_err(|_| unsupported())?,
    };
    require_grant(&client, grant_type, name)?;
    Ok(Json(match grant_type {
        GrantType::AuthorizationCode => redeem_code(&oauth, &client, &fields).await?,
        GrantType::RefreshToken => refresh(&oauth, &client, &fields).await?,
        GrantType::DeviceCode => {
            device::poll(&oauth, &client, required("device_code", &fields.device_code)?).await?
        }
        GrantType::TokenExchange => {
            token_exchange::exchange(&oauth, &client, parse_form(&body)?).await?
        }
        GrantType::ClientCredentials | GrantType::DirectLogin => return Err(unsupported()),
    }))
}

fn require_grant(client: &Client, grant_type: GrantType, name: &str) -> Result<(), OAuthError> {
    let refusal =
        || OAuthError::new("unauthorized_client", format!("this client may not use {name}"));
    client.may_use(grant_type).then_some(()).ok_or_else(refusal)
}

fn for_client(oauth: &OAuth, seen: &CachedClient, fields: &Fields) -> Answer {
    require_grant(&seen.client, GrantType::ClientCredentials, "client_credentials")?;
    if seen.owner.as_ref().is_some_and(|tenant| !tenant.is_active()) {
        return Err(OAuthError::grant("the client's tenant is not active"));
    }
    let scope = scopes::for_client(&seen.client, fields.scope.as_deref().unwrap_or_default());
    Ok(oauth.sessions.client_token(seen, &scope.map_err(OAuthError::scope)?)?)
}

async fn redeem_code(oauth: &OAuth, client: &Client, fields: &Fields) -> Answer {
    let code = required("code", &fields.code)?;
    let (mut tx, grant) = lock_checked(oauth, client, Presented::Code(code)).await?;
    if fields.redirect_uri != grant.redirect_uri {
        return Err(OAuthError::grant("redirect_uri is not the one that the code was sent to"));
    }
    // A verifier without a challenge is a downgrade (RFC 9700 section 4.8.2).
    let proven = match (&grant.code_challenge, &fields.code_verifier) {
        (Some(challenge), Some(verifier)) => {
            constant_time_eq(challenge, base64url(sha256(verifier)))
        }
        (challenge, verifier) => challenge.is_none() && verifier.is_none(),
    };
    if !proven {
        return Err(OAuthError::grant("code_verifier does not match the code_challenge"));
    }
    if grant.code_used {
        grant.revoke(tx, "reused").await?;
        return Err(OAuthError::grant("the code has been used"));
    }
    grant.spend_code(&mut tx, grants::GRANT_LIFETIME).await?;
    issue(oauth, tx, client, &grant).await
}

async fn refresh(oauth: &OAuth, client: &Client, fields: &Fields) -> Answer {
    let token = required("refresh_token", &fields.refresh_token)?;
    let (mut tx, mut grant) = lock_checked(oauth, client, Presented::RefreshToken(token)).await?;
    if grant.mark_refresh_token_used(&mut tx, token).await? + REUSE_GRACE < tx.now() {
        grant.revoke(tx, "reused").await?;
        return Err(OAuthError::grant("the refresh token has been used"));
    }
    let scope = scopes::for_refresh(client, &grant.scope, fields.scope.as_deref());
    // OIDC Core section 12.2: a refreshed ID token has no nonce.
    (grant.scope, grant.nonce) = (scope.map_err(OAuthError::scope)?, None);
    issue(oauth, tx, client, &grant).await
}

#[derive(Clone, Copy)]
enum Presented<'a> {
    Code(&'a str),
    RefreshToken(&'a str),
}

/// Locks the grant, once any directory that it rests on has said that the person is still there.
async fn lock_checked(
    oauth: &OAuth,
    client: &Client,
    given: Presented<'_>,
) -> Result<(Tx, Grant), OAuthError> {
    let (tx, grant) = lock(oauth, client, given).await?;
    let has_just_said = matches!(given, Presented::Code(_)) && tx.now() < grant.auth.at + JUST_NOW;
    let Some(upstream) =
        grant.auth.upstream.filter(|upstream| upstream.is_directory && !has_just_said)
    else {
        return Ok((tx, grant));
    };
    drop(tx);
    if let Recheck::ProviderFailed(error) =
        oauth.authn.recheck_user(upstream.connection, grant.account_id).await?
    {
        tracing::warn!(connection = %upstream.connection, %error, "cannot check a user again");
        return Err(OAuthError::unavailable(
            "the user's directory cannot be asked; try again with the same request",
        ));
    }
    lock(oauth, client, given).await
}

async fn lock(
    oauth: &OAuth,
    client: &Client,
    given: Presented<'_>,
) -> Result<(Tx, Grant), OAuthError> {
    let mut tx = oauth.cx.db.begin().await?;
    let (grant, unknown) = match given {
        Presented::Code(code) => {
            (grants::lock_by_code(&mut tx, code).await?, "the code is unknown or has expired")
        }
        Presented::RefreshToken(token) => (
            grants::lock_by_refresh_token(&mut tx, token).await?,
            "the refresh token is unknown or has ended",
        ),
    };
    Ok((
        tx,
        grant
            .filter(|grant| grant.client_id == client.id)
            .ok_or_else(|| OAuthError::grant(unknown))?,
    ))
}

pub async fn issue(oauth: &OAuth, tx: Tx, client: &Client, grant: &Grant) -> Answer {
    let (tenant, member) = match oauth.sessions.check_eligibility(&tx, grant).await? {
        Eligibility::Eligible(tenant, member) => (tenant, member),
        Eligibility::Ineligible(reason) => return Err(OAuthError::grant(reason)),
    };
    Ok(oauth.sessions.issue_tokens(tx, client, grant, &tenant, &member).await?)
}

fn required<'a>(name: &str, value: &'a Option<String>) -> Result<&'a str, OAuthError> {
    value.as_deref().ok_or_else(|| OAuthError::request(format!("{name} is missing from the form")))
}
