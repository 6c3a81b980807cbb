//! The parameters of an authorization request, and the checks that need no database.

use chrono::TimeDelta;
use foundation::i18n::Locale;
use foundation::{DateTime, TenantId};
use identity_authn::authorization_request::{
    AuthorizationRequest, ClientRedirect, REQUEST_LIFETIME,
};
use identity_records::clients::{Client, GrantType, scopes};
use serde::Deserialize;

use crate::error::OAuthError;

const MAX_STATE_BYTES: usize = 4096;
const MAX_OTHER_BYTES: usize = 1024;

#[derive(Deserialize)]
pub struct AuthorizeParameters {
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

impl AuthorizeParameters {
    pub fn check(
        self,
        client: &Client,
        reply_to: ClientRedirect,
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
            expires_at: now + REQUEST_LIFETIME,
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
