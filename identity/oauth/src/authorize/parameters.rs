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
/// The limit for `nonce`, `scope` and `login_hint`.
const MAX_OTHER_BYTES: usize = 1024;
/// The length of a SHA-256 hash in unpadded Base64url.
const CODE_CHALLENGE_LENGTH: usize = 43;

/// The parameters of OIDC Core section 3.1.2.1 and of PKCE, and Tenantry's own `tenant` and
/// `connection`. All are optional here, so that a missing one gets a proper OAuth error.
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
    /// Validates the parameters. The caller fills in the `connection` and `subject` of the result.
    pub(crate) fn into_request(
        self,
        client: &Client,
        reply_to: ClientRedirect,
        tenant: Option<TenantId>,
        now: DateTime,
    ) -> Result<AuthorizationRequest, OAuthError> {
        self.check_lengths()?;
        self.check_response_type(client)?;
        self.check_pkce(client)?;
        let scope = self.scope.as_deref().unwrap_or_default();
        Ok(AuthorizationRequest {
            client_id: client.id.clone(),
            reply_to,
            scope: scopes::for_user(client, scope).map_err(OAuthError::invalid_scope)?,
            tenant,
            silent: self.is_silent()?,
            select_account: self.has_prompt("select_account"),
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

    fn check_lengths(&self) -> Result<(), OAuthError> {
        let limits = [
            ("state", &self.state, MAX_STATE_BYTES),
            ("nonce", &self.nonce, MAX_OTHER_BYTES),
            ("scope", &self.scope, MAX_OTHER_BYTES),
            ("login_hint", &self.login_hint, MAX_OTHER_BYTES),
        ];
        for (name, value, max) in limits {
            if value.as_ref().is_some_and(|value| value.len() > max) {
                return Err(OAuthError::invalid_request(format!("{name} is over {max} bytes")));
            }
        }
        Ok(())
    }

    /// Only the authorization code flow is supported, without request objects.
    fn check_response_type(&self, client: &Client) -> Result<(), OAuthError> {
        if self.request.is_some() {
            return Err(OAuthError::new("request_not_supported", "send plain parameters"));
        }
        if self.request_uri.is_some() {
            return Err(OAuthError::new("request_uri_not_supported", "send plain parameters"));
        }
        let Some(response_type) = &self.response_type else {
            return Err(OAuthError::invalid_request("response_type is missing"));
        };
        if response_type != "code" {
            return Err(OAuthError::new("unsupported_response_type", "only code is supported"));
        }
        if !client.may_use(GrantType::AuthorizationCode) {
            let description = "this client may not use authorization_code";
            return Err(OAuthError::new("unauthorized_client", description));
        }
        match self.response_mode.as_deref() {
            None | Some("query" | "form_post") => Ok(()),
            Some(_) => Err(OAuthError::invalid_request("response_mode must be query or form_post")),
        }
    }

    /// A public client must use PKCE. The method `plain` is rejected, because it reveals the
    /// verifier to anyone who can read the request (RFC 9700 section 2.1.1).
    fn check_pkce(&self, client: &Client) -> Result<(), OAuthError> {
        let Some(challenge) = &self.code_challenge else {
            if client.secret_hash.is_some() {
                return Ok(());
            }
            return Err(OAuthError::invalid_request(
                "a public client must send a PKCE code_challenge",
            ));
        };
        if self.code_challenge_method.as_deref() != Some("S256") {
            return Err(OAuthError::invalid_request("code_challenge_method must be S256"));
        }
        let is_base64url = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if challenge.len() != CODE_CHALLENGE_LENGTH || !challenge.chars().all(is_base64url) {
            let description = "code_challenge must be 43 characters of unpadded Base64url";
            return Err(OAuthError::invalid_request(description));
        }
        Ok(())
    }

    /// Whether `prompt`, which is a space-separated list like `scope`, contains this value.
    fn has_prompt(&self, name: &str) -> bool {
        self.prompt.as_deref().is_some_and(|prompt| scopes::has(prompt, name))
    }

    fn is_silent(&self) -> Result<bool, OAuthError> {
        if self.has_prompt("none") && self.prompt.as_deref().map(str::trim) != Some("none") {
            return Err(OAuthError::invalid_request(
                "prompt=none cannot be combined with another value",
            ));
        }
        Ok(self.has_prompt("none"))
    }

    /// Returns the earliest time of authentication that the client accepts. `prompt=login` means
    /// the same as `max_age=0`.
    fn signed_in_after(&self, now: DateTime) -> Result<Option<DateTime>, OAuthError> {
        let max_age = self
            .max_age
            .as_deref()
            .map(str::parse::<u32>)
            .transpose()
            .map_err(|_| OAuthError::invalid_request("max_age must be a number of seconds"))?;
        let max_age = if self.has_prompt("login") { Some(0) } else { max_age };
        Ok(max_age.map(|seconds| now - TimeDelta::seconds(seconds.into())))
    }
}
