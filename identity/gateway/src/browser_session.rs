//! Signs a browser in to an application that has no sign-in of its own.
//!
//! Tenantry runs an authorization code flow on the application's behalf, and sets a cookie on the
//! application's host. The cookie names the grant and never changes, because not every gateway can
//! set a cookie on a request that it lets through. Each node turns the cookie into an access token,
//! which is then checked like any other.

use std::sync::Arc;

use chrono::TimeDelta;
use foundation::http::parse_form;
use foundation::i18n::{Locale, Message};
use foundation::secrets::{base64url, constant_time_eq, random_token};
use foundation::{DateTime, Error, ErrorCode, Result};
use identity_authn::authorization_request::{AuthorizationRequest, ClientRedirect};
use identity_authn::federation::recheck::Recheck;
use identity_records::clients::{self, scopes};
use identity_records::link_errors::expired;
use identity_sessions::grants::{self, Grant};
use identity_sessions::tokens::eligibility::Eligibility;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Gateway;
use crate::cache::{FallbackCache, database_unavailable};
use crate::request::ForwardedRequest;
use crate::response::Decision;
use crate::site::Site;

pub const CALLBACK_PATH: &str = "/.tenantry/callback";
pub const LOGOUT_PATH: &str = "/.tenantry/logout";
const SESSION_COOKIE: &str = "tenantry_gateway";
/// Holds a random value that ties an authorization code to the browser that asked for it.
const STATE_COOKIE: &str = "tenantry_gateway_state";
/// The length of what `random_token` returns.
const STATE_LENGTH: usize = 64;
/// What the path to return to is encrypted for, in the `state` parameter.
const RETURN_PATH_PURPOSE: &str = "gateway return path";
const SESSION_LIFETIME: TimeDelta = TimeDelta::hours(12);
/// After signing in from a longer URI, the browser returns to `/`.
const MAX_URI_BYTES: usize = 2048;

/// The access token of each grant that a cookie names, or `None` if the grant gives no more tokens.
pub type CookieTokens = FallbackCache<Uuid, Option<Arc<str>>>;

pub fn cookie_tokens() -> CookieTokens {
    FallbackCache::new(TimeDelta::minutes(1), 1500)
}

/// What the session cookie holds, encrypted.
#[derive(Serialize, Deserialize)]
struct SessionCookie {
    grant: Uuid,
    until: DateTime,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CallbackParameters {
    code: String,
    state: String,
}

/// What the session cookie is encrypted for, so that it is useless for another host or client.
fn cookie_purpose(request: &ForwardedRequest<'_>, site: &Site<'_>) -> String {
    format!("gateway session of {} at {}", site.host.client, request.host)
}

fn redirect_uri(request: &ForwardedRequest<'_>) -> String {
    format!("{}{CALLBACK_PATH}", request.origin())
}

impl Gateway {
    /// Redirects the browser to the sign-in pages, with an authorization request for the site.
    pub(crate) async fn start_sign_in(
        &self,
        request: &ForwardedRequest<'_>,
        site: &Site<'_>,
    ) -> Result<Decision> {
        let cx = &self.cx;
        if self.sessions.verifier.revocations.is_failing() {
            return Err(database_unavailable());
        }
        let tenant = match &site.tenant {
            Some(slug_or_id) => {
                let unknown =
                    || Error::with_code(ErrorCode::NotFound, "No workspace has this address.");
                Some(tenants::find_by_reference(&cx.db, slug_or_id).await?.ok_or_else(unknown)?.id)
            }
            None => None,
        };

        // An existing value is kept, so that sign-ins in several tabs do not spoil each other.
        let browser_state = match request.cookie(STATE_COOKIE) {
            Some(state) if state.len() == STATE_LENGTH => state.to_owned(),
            _ => random_token(),
        };
        let can_return = request.uri.starts_with('/') && request.uri.len() <= MAX_URI_BYTES;
        let return_path = if can_return { request.uri } else { "/" };
        let return_path = utf8_percent_encode(return_path, CONTROLS).to_string();

        let authorization = AuthorizationRequest {
            reply_to: ClientRedirect {
                redirect_uri: redirect_uri(request),
                state: Some(cx.data_key.seal_text(RETURN_PATH_PURPOSE, &return_path)?),
                by_post: false,
            },
            code_challenge: Some(self.code_challenge(&browser_state)?),
            tenant,
            ..AuthorizationRequest::new(&site.host.client, scopes::DEFAULT, cx.now())
        };
        Ok(Decision::Redirect {
            to: cx.public_url.join(&self.authn.continue_route(&authorization)?),
            cookie: Some(request.set_cookie(STATE_COOKIE, &browser_state)),
        })
    }

    /// Redeems the authorization code that the browser brings back, and sets the session cookie.
    pub(crate) async fn finish_sign_in(
        &self,
        request: &ForwardedRequest<'_>,
        site: &Site<'_>,
        query: &str,
    ) -> Result<Decision> {
        let cx = &self.cx;
        let CallbackParameters { code, state } = parse_form(query.as_bytes())?;
        let locale =
            request.header("accept-language").and_then(Locale::negotiate).unwrap_or_default();
        let return_path: String =
            cx.data_key.open_text(RETURN_PATH_PURPOSE, &state).map_err(|_| expired(locale))?;
        let Some(browser_state) = request.cookie(STATE_COOKIE) else {
            return Err(Error::forbidden(locale.t(Message::ErrorCsrf)));
        };
        let challenge = self.code_challenge(browser_state)?;
        let to = format!("{}{return_path}", request.origin());

        let is_redeemable = |grant: &Grant| {
            let stored_challenge = grant.code_challenge.as_ref();
            !grant.code_used
                && grant.client_id == site.host.client
                && grant.redirect_uri == Some(redirect_uri(request))
                && stored_challenge.is_some_and(|stored| constant_time_eq(stored, &challenge))
        };
        let mut tx = cx.db.begin().await?;
        let Some(grant) = grants::lock_by_code(&mut tx, &code).await?.filter(is_redeemable) else {
            // The back button leads here, and so do tabs that started at the same moment. This is
            // no error: the page that the browser returns to starts a new sign-in if it must.
            return Ok(Decision::Redirect { to, cookie: None });
        };
        grant.redeem_code(&mut tx, SESSION_LIFETIME).await?;
        tx.commit().await?;

        let session = SessionCookie { grant: grant.id, until: cx.now() + SESSION_LIFETIME };
        let session = cx.data_key.seal_text(&cookie_purpose(request, site), &session)?;
        Ok(Decision::Redirect { to, cookie: Some(request.set_cookie(SESSION_COOKIE, &session)) })
    }

    /// Returns an access token for the request's session cookie, if it has one that is still valid.
    pub(crate) async fn token_for_cookie(
        &self,
        request: &ForwardedRequest<'_>,
        site: &Site<'_>,
    ) -> Result<Option<Arc<str>>> {
        let Some(cookie) = request.cookie(SESSION_COOKIE) else { return Ok(None) };
        let session = self.cx.data_key.open_text(&cookie_purpose(request, site), cookie);
        let Ok(SessionCookie { grant, until }) = session else { return Ok(None) };
        if until <= self.cx.now() {
            return Ok(None);
        }

        // A cached token stops being valid early if its signing key has been withdrawn.
        let is_outdated = |token: &Option<Arc<str>>| {
            token.as_ref().is_none_or(|token| self.sessions.verify_signature(token).is_err())
        };
        let issue = || self.issue_token_for_grant(grant);
        self.cookie_tokens.get(&self.sessions, grant, is_outdated, issue).await
    }

    /// Issues an access token, after the same checks as a refresh request gets.
    async fn issue_token_for_grant(&self, id: Uuid) -> Result<Option<Arc<str>>> {
        let db = &self.cx.db;
        let Some(grant) = grants::find(db, id).await? else { return Ok(None) };
        if !grant.has_live_session(db, self.cx.now()).await? {
            return Ok(None);
        }
        if let Some(sso) = grant.auth.sso.filter(|sso| sso.is_directory) {
            let recheck = self.authn.recheck_user(sso.connection, grant.account_id).await?;
            if let Recheck::ProviderFailed(_) = recheck {
                let detail = "The user's directory cannot be asked.";
                return Err(Error::with_code(ErrorCode::ProviderUnavailable, detail));
            }
        }

        let eligibility = self.sessions.check_eligibility(db, &grant).await?;
        let Eligibility::Eligible(tenant, member) = eligibility else { return Ok(None) };
        let Some(client) = clients::store::find(db, &grant.client_id).await? else {
            return Ok(None);
        };
        let tokens = self.sessions.user_token(&client, &grant, &tenant, &member)?;
        Ok(Some(tokens.access_token.into()))
    }

    /// Stands in for a PKCE challenge. It is a keyed hash of the state cookie, so the code can be
    /// redeemed only here, and only by the browser that has the cookie.
    fn code_challenge(&self, browser_state: &str) -> Result<String> {
        self.cx.data_key.fingerprint(&format!("gateway browser {browser_state}")).map(base64url)
    }
}
