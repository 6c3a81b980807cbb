//! A browser's sign-in to an application that has no sign-in of its own.
//!
//! The cookie names a grant and never changes, since not every gateway can set one on a request
//! that it lets through. Each node turns it into an access token, which is checked like any other.

use std::sync::Arc;

use chrono::TimeDelta;
use foundation::http::parse_form;
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::secrets::{base64url, constant_time_eq, random_token};
use foundation::{DateTime, Error, ErrorCode, Result};
use identity_authn::authorization_request::{AuthorizationRequest, ClientRedirect};
use identity_authn::federation::recheck::Recheck;
use identity_records::clients;
use identity_records::clients::scopes;
use identity_records::link_errors::expired;
use identity_sessions::grants;
use identity_sessions::tokens::eligibility::Eligibility;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::answer::Decision;
use crate::recent::Recent;
use crate::request::Forwarded;
use crate::{Gateway, Site, recent};

pub const CALLBACK: &str = "/.tenantry/callback";
pub const LOGOUT: &str = "/.tenantry/logout";
const COOKIE: &str = "tenantry_gateway";
/// Ties a sign-in to the browser that began it.
const BROWSER_COOKIE: &str = "tenantry_gateway_state";
const RETURN: &str = "gateway return path";
const LIFETIME: TimeDelta = TimeDelta::hours(12);
const MAX_URI_BYTES: usize = 2048;

/// A cookie's token, if its grant gives one.
pub type Tokens = Recent<Uuid, Option<Arc<str>>>;

pub fn tokens() -> Tokens {
    Recent::new(TimeDelta::minutes(1), 1500)
}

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

fn purpose(request: &Forwarded<'_>, site: &Site<'_>) -> String {
    format!("gateway session of {} at {}", site.host.client, request.host)
}

impl Gateway {
    fn challenge(&self, browser: &str) -> Result<String> {
        self.cx.data_key.fingerprint(&format!("gateway browser {browser}")).map(base64url)
    }

    pub async fn send_to_sign_in(
        &self,
        request: &Forwarded<'_>,
        site: &Site<'_>,
    ) -> Result<Decision> {
        let cx = &self.cx;
        if self.sessions.verifier.revocations.is_failing() {
            return Err(recent::down());
        }
        let tenant = match &site.tenant {
            Some(reference) => {
                let unknown =
                    || Error::with_code(ErrorCode::NotFound, "No workspace has this address.");
                Some(tenants::find_by_reference(&cx.db, reference).await?.ok_or_else(unknown)?.id)
            }
            None => None,
        };
        let browser = request.cookie(BROWSER_COOKIE).filter(|token| token.len() == 64);
        let browser = browser.map_or_else(random_token, str::to_owned);
        let is_path = request.uri.starts_with('/') && request.uri.len() <= MAX_URI_BYTES;
        let back = percent_encoding::utf8_percent_encode(
            if is_path { request.uri } else { "/" },
            percent_encoding::CONTROLS,
        );
        let state = Some(cx.data_key.seal_text(RETURN, &back.to_string())?);
        let asked = AuthorizationRequest {
            reply_to: ClientRedirect {
                redirect_uri: format!("{}{CALLBACK}", request.origin()),
                state,
                by_post: false,
            },
            code_challenge: Some(self.challenge(&browser)?),
            tenant,
            ..AuthorizationRequest::new(&site.host.client, scopes::DEFAULT, cx.now())
        };
        let to = cx.public_url.join(&self.authn.continue_route(&asked)?);
        Ok(Decision::Redirect { to, cookie: Some(request.set_cookie(BROWSER_COOKIE, &browser)) })
    }

    pub async fn take_code(
        &self,
        request: &Forwarded<'_>,
        site: &Site<'_>,
        query: &str,
    ) -> Result<Decision> {
        let (cx, CallbackParameters { code, state }) = (&self.cx, parse_form(query.as_bytes())?);
        let locale = request
            .headers
            .get("accept-language")
            .and_then(|v| Locale::negotiate(v.to_str().ok()?))
            .unwrap_or_default();
        let back: String = cx.data_key.open_text(RETURN, &state).map_err(|_| expired(locale))?;
        let no_cookies = || Error::forbidden(locale.t(Message::ErrorCsrf));
        let challenge = self.challenge(request.cookie(BROWSER_COOKIE).ok_or_else(no_cookies)?)?;
        let (to, here) =
            (format!("{}{back}", request.origin()), format!("{}{CALLBACK}", request.origin()));
        let mut tx = cx.db.begin().await?;
        let grant = grants::lock_by_code(&mut tx, &code).await?.filter(|grant| {
            !grant.code_used
                && grant.client_id == site.host.client
                && grant.redirect_uri.as_ref() == Some(&here)
                && grant
                    .code_challenge
                    .as_ref()
                    .is_some_and(|sent| constant_time_eq(sent, &challenge))
        });
        // The back button, or tabs that began at the same moment: the page asks again if it must.
        let Some(grant) = grant else { return Ok(Decision::Redirect { to, cookie: None }) };
        grant.spend_code(&mut tx, LIFETIME).await?;
        tx.commit().await?;
        let session = cx.data_key.seal_text(
            &purpose(request, site),
            &SessionCookie { grant: grant.id, until: cx.now() + LIFETIME },
        )?;
        Ok(Decision::Redirect { to, cookie: Some(request.set_cookie(COOKIE, &session)) })
    }

    pub async fn token_of_cookie(
        &self,
        request: &Forwarded<'_>,
        site: &Site<'_>,
    ) -> Result<Option<Arc<str>>> {
        let cx = &self.cx;
        let session = request.cookie(COOKIE).and_then(|sealed| {
            cx.data_key.open_text::<SessionCookie>(&purpose(request, site), sealed).ok()
        });
        let Some(SessionCookie { grant, .. }) = session.filter(|session| cx.now() < session.until)
        else {
            return Ok(None);
        };
        // A token fails its check before its time when its key has been withdrawn.
        let is_outdated = |token: &Option<Arc<str>>| {
            token.as_ref().is_none_or(|token| self.sessions.verify_signature(token).is_err())
        };
        self.cookie_tokens
            .get(&self.sessions, grant, is_outdated, || self.token_for_grant(grant))
            .await
    }
}

impl Gateway {
    /// Makes the checks of a refresh.
    async fn token_for_grant(&self, id: Uuid) -> Result<Option<Arc<str>>> {
        let db = &self.cx.db;
        let Some(grant) = grants::find(db, id).await? else { return Ok(None) };
        if !grant.has_live_session(db, self.cx.now()).await? {
            return Ok(None);
        }
        if let Some(upstream) = grant.auth.upstream.filter(|upstream| upstream.is_directory) {
            let recheck = self.authn.recheck_user(upstream.connection, grant.account_id).await?;
            if let Recheck::ProviderFailed(_) = recheck {
                return Err(Error::with_code(
                    ErrorCode::ProviderUnavailable,
                    "The user's directory cannot be asked.",
                ));
            }
        }
        let Eligibility::Eligible(tenant, member) =
            self.sessions.check_eligibility(db, &grant).await?
        else {
            return Ok(None);
        };
        let Some(client) = clients::store::find(db, &grant.client_id).await? else {
            return Ok(None);
        };
        Ok(Some(self.sessions.user_token(&client, &grant, &tenant, &member)?.access_token.into()))
    }
}
