//! An authorization request, and the checks that its parameters pass, one at a time.

use chrono::TimeDelta;
use foundation::i18n::Locale;
use foundation::{AccountId, DateTime, TenantId};
use serde::{Deserialize, Serialize};

use super::device::Consent;
use super::error::OAuthError;
use super::reply::ReturnAddress;
use crate::clients::{Client, GrantType};
use crate::sign_in::SignIn;
use crate::tokens::scopes;

/// How long a person has for signing in.
const LIFETIME: TimeDelta = TimeDelta::hours(2);
const MAX_STATE_BYTES: usize = 4096;
const MAX_OTHER_BYTES: usize = 1024;

#[derive(Deserialize)]
pub struct Parameters {
    pub client_id: Option<String>,
    pub redirect_uri: Option<String>,
    pub state: Option<String>,
    pub tenant: Option<String>,
    pub connection: Option<String>,
    response_type: Option<String>,
    pub response_mode: Option<String>,
    pub id_token_hint: Option<String>,
    scope: Option<String>,
    nonce: Option<String>,
    code_challenge: Option<String>,
    code_challenge_method: Option<String>,
    prompt: Option<String>,
    max_age: Option<String>,
    login_hint: Option<String>,
    ui_locales: Option<String>,
    request: Option<String>,
    request_uri: Option<String>,
}

/// A checked request. It travels through the sign-in pages sealed, so a stranger stores nothing.
#[derive(Default, Serialize, Deserialize)]
pub struct AuthorizationRequest {
    pub client_id: String,
    pub reply_to: ReturnAddress,
    pub scope: String,
    pub nonce: Option<String>,
    pub code_challenge: Option<String>,
    /// Set if the application or its host named one. The person cannot choose another.
    pub tenant: Option<TenantId>,
    /// Set if the application named one. No other sign-in counts.
    pub connection: Option<uuid::Uuid>,
    /// `prompt=none`: answer at once, without a page.
    pub silent: bool,
    /// `prompt=select_account`: the e-mail domain does not choose the tenant.
    pub picks: bool,
    /// From `id_token_hint`.
    pub subject: Option<AccountId>,
    /// Set if a device waits for the answer, in place of `reply_to`.
    pub device: Option<Consent>,
    /// An earlier sign-in does not count.
    pub signed_in_after: Option<DateTime>,
    pub login_hint: Option<String>,
    pub locale: Option<Locale>,
    pub expires_at: DateTime,
}

impl Parameters {
    pub fn check(
        self,
        client: &Client,
        reply_to: ReturnAddress,
        tenant: Option<TenantId>,
        now: DateTime,
    ) -> Result<AuthorizationRequest, OAuthError> {
        self.within_limits()?;
        self.asks_for_a_code(client)?;
        self.has_good_pkce(client)?;
        let scope = self.scope.as_deref().unwrap_or_default();
        Ok(AuthorizationRequest {
            client_id: client.id.clone(),
            reply_to,
            scope: scopes::for_user(client, scope).map_err(OAuthError::scope)?,
            tenant,
            silent: self.is_silent()?,
            picks: self.prompts("select_account"),
            connection: None,
            subject: None,
            device: None,
            signed_in_after: self.signed_in_after(now)?,
            locale: self.ui_locales.as_deref().and_then(Locale::negotiate),
            nonce: self.nonce,
            code_challenge: self.code_challenge,
            login_hint: self.login_hint,
            expires_at: now + LIFETIME,
        })
    }

    fn within_limits(&self) -> Result<(), OAuthError> {
        let limits = [
            ("state", &self.state, MAX_STATE_BYTES),
            ("nonce", &self.nonce, MAX_OTHER_BYTES),
            ("scope", &self.scope, MAX_OTHER_BYTES),
            ("login_hint", &self.login_hint, MAX_OTHER_BYTES),
        ];
        match limits.iter().find(|(_, value, max)| value.as_ref().is_some_and(|v| v.len() > *max)) {
            Some((name, _, max)) => Err(OAuthError::request(format!("{name} is over {max} bytes"))),
            None => Ok(()),
        }
    }

    fn asks_for_a_code(&self, client: &Client) -> Result<(), OAuthError> {
        let (error, description) = match self.response_type.as_deref() {
            _ if self.request.is_some() => ("request_not_supported", "send plain parameters"),
            _ if self.request_uri.is_some() => {
                ("request_uri_not_supported", "send plain parameters")
            }
            None => ("invalid_request", "response_type is missing"),
            Some(other) if other != "code" => {
                ("unsupported_response_type", "only code is supported")
            }
            _ if !client.may_use(GrantType::AuthorizationCode) => {
                ("unauthorized_client", "this client may not use authorization_code")
            }
            _ if self
                .response_mode
                .as_ref()
                .is_some_and(|mode| mode != "query" && mode != "form_post") =>
            {
                ("invalid_request", "response_mode must be query or form_post")
            }
            _ => return Ok(()),
        };
        Err(OAuthError::new(error, description))
    }

    /// RFC 9700 section 2.1.1: a public client must use PKCE, and `plain` protects nothing.
    fn has_good_pkce(&self, client: &Client) -> Result<(), OAuthError> {
        let base64url = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        Err(OAuthError::request(match &self.code_challenge {
            None if client.secret_hash.is_some() => return Ok(()),
            None => "a public client must send a PKCE code_challenge",
            Some(_) if self.code_challenge_method.as_deref() != Some("S256") => {
                "code_challenge_method must be S256"
            }
            Some(challenge) if challenge.len() == 43 && challenge.chars().all(base64url) => {
                return Ok(());
            }
            Some(_) => "code_challenge must be 43 characters of unpadded Base64url",
        }))
    }

    fn prompts(&self, name: &str) -> bool {
        self.prompt.as_deref().is_some_and(|prompt| scopes::has(prompt, name))
    }

    fn is_silent(&self) -> Result<bool, OAuthError> {
        if self.prompts("none") && self.prompt.as_deref().map(str::trim) != Some("none") {
            return Err(OAuthError::request("prompt=none cannot be combined with another value"));
        }
        Ok(self.prompts("none"))
    }

    fn signed_in_after(&self, now: DateTime) -> Result<Option<DateTime>, OAuthError> {
        let max_age = (self.max_age.as_deref().map(str::parse::<u32>).transpose())
            .map_err(|_| OAuthError::request("max_age must be a number of seconds"))?;
        let max_age = if self.prompts("login") { Some(0) } else { max_age };
        Ok(max_age.map(|seconds| now - TimeDelta::seconds(seconds.into())))
    }
}

impl AuthorizationRequest {
    /// One that we make ourselves.
    pub fn new(client: &str, scope: &str, now: DateTime) -> Self {
        Self {
            client_id: client.to_owned(),
            scope: scope.to_owned(),
            expires_at: now + LIFETIME,
            ..Self::default()
        }
    }

    /// Whether the person, asked to sign in, did so as someone whom the application does not
    /// expect.
    pub fn got_someone_else(&self, sign_in: &SignIn) -> bool {
        self.subject.is_some_and(|subject| subject != sign_in.account.id)
            && sign_in.proof.at > self.expires_at - LIFETIME
    }

    /// Whether this sign-in is recent enough, and of the person whom the application expects.
    pub fn accepts(&self, sign_in: &SignIn) -> bool {
        Some(sign_in.proof.at) >= self.signed_in_after
            && self.connection.is_none_or(|id| sign_in.proof.connection() == Some(id))
            && self.subject.is_none_or(|subject| subject == sign_in.account.id)
    }
}
