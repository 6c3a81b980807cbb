//! Passes a password, code or token on to LDAP or Keystone, under Tenantry's own rate limits.

use chrono::TimeDelta;
use foundation::pages::Browser;
use foundation::{Result, text};
use identity_connectors::keystone::{PasswordOutcome, Receipt};
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use serde::Deserialize;

use crate::Authn;
use crate::replay_guard::{self, Use};
use crate::throttle::{RateLimit, Throttle};

/// The longest username, password or domain that is passed on.
const MAX_CHARS: usize = 1024;
/// How long a used code is remembered. This is longer than Keystone accepts a code, however many
/// earlier time steps it is configured to allow.
const CODE_REPLAY_WINDOW: TimeDelta = TimeDelta::minutes(10);

/// What a person enters to sign in with LDAP or Keystone.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Credentials {
    pub username: String,
    pub password: String,
    /// The user's Keystone domain. LDAP does not use it.
    pub domain: Option<String>,
}

/// The result of asking LDAP or Keystone to check a password or a code.
pub enum DirectoryCheck<T> {
    Correct(T),
    RateLimited,
    /// The credential is wrong, or the directory could not check it.
    Rejected(ProviderError),
}

impl<T> From<Result<T, ProviderError>> for DirectoryCheck<T> {
    fn from(outcome: Result<T, ProviderError>) -> Self {
        match outcome {
            Ok(value) => Self::Correct(value),
            Err(error) => Self::Rejected(error),
        }
    }
}

impl Authn {
    /// Asks the directory to check a password. Only a wrong password counts against the rate
    /// limit, so an outage of the directory locks nobody out.
    pub async fn check_directory_password(
        &self,
        browser: &Browser,
        connection: &Connection,
        credentials: &Credentials,
    ) -> Result<DirectoryCheck<PasswordOutcome>> {
        let cx = &self.cx;
        let username = credentials.username.trim();
        let throttle = Throttle::for_directory_passwords(cx, browser, connection.id, username)?;
        if throttle.is_exhausted(&cx.db, cx.now()).await? {
            return Ok(DirectoryCheck::RateLimited);
        }

        let domain = text::non_blank(&credentials.domain).map(str::trim);
        let outcome = self.send_password(connection, username, &credentials.password, domain).await;
        // Parallel guesses all pass the first check, so the limit is checked again.
        if throttle.is_exhausted(&cx.db, cx.now()).await? {
            return Ok(DirectoryCheck::RateLimited);
        }

        if let Err(ProviderError::Wrong(_)) = outcome {
            let mut tx = cx.db.begin().await?;
            throttle.count(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(outcome.into())
    }

    async fn send_password(
        &self,
        connection: &Connection,
        username: &str,
        password: &str,
        domain: Option<&str>,
    ) -> Result<PasswordOutcome, ProviderError> {
        let has_valid_length = |text: &str| (1..=MAX_CHARS).contains(&text.chars().count());
        if !(has_valid_length(username)
            && has_valid_length(password)
            && domain.is_none_or(has_valid_length))
        {
            let reason = "the name or password is empty or too long";
            return Err(ProviderError::Wrong(reason.to_owned()));
        }

        let context = &self.connector_context(connection)?;
        match &connection.spec.protocol {
            Protocol::Ldap(ldap) => {
                let attributes = connection.spec.rules.mapping.sources();
                let identity = ldap.sign_in(context, &attributes, username, password).await?;
                Ok(PasswordOutcome::Done(identity))
            }
            Protocol::Keystone(keystone) => {
                keystone.sign_in(context, username, password, domain).await
            }
            _ => Err(ProviderError::failed("this connection takes no password")),
        }
    }

    /// Asks Keystone to check the one-time code that follows a password.
    ///
    /// The code is counted and marked as used before Keystone sees it, so parallel requests can
    /// neither exceed the rate limit nor use one code twice.
    pub async fn check_directory_code(
        &self,
        connection: &Connection,
        receipt: &Receipt,
        code: &str,
    ) -> Result<DirectoryCheck<ExternalIdentity>> {
        let wrong =
            |reason: &str| DirectoryCheck::Rejected(ProviderError::Wrong(reason.to_owned()));
        let code: String = code.split_whitespace().collect();
        let Protocol::Keystone(keystone) = &connection.spec.protocol else {
            return Ok(wrong("this connection takes no code"));
        };

        let throttle = Throttle::for_sso_codes(&self.cx, connection.id, &receipt.user_id)?;
        let mut tx = self.cx.db.begin().await?;
        if throttle.count(&mut tx).await? == RateLimit::Exceeded {
            tx.commit().await?;
            return Ok(DirectoryCheck::RateLimited);
        }
        let key = format!("code {} {} {code}", connection.id, receipt.user_id);
        let expires_at = tx.now() + CODE_REPLAY_WINDOW;
        let code_use = replay_guard::mark_used(&mut tx, &key, expires_at).await?;
        tx.commit().await?;

        let is_six_digits = code.len() == 6 && code.chars().all(|c| c.is_ascii_digit());
        if code_use == Use::Replay || !is_six_digits {
            return Ok(wrong("the code is not six digits, or has been used"));
        }

        let outcome = match self.connector_context(connection) {
            Ok(context) => keystone.submit_code(&context, receipt, &code).await,
            Err(error) => Err(error),
        };
        if outcome.is_ok() {
            let mut tx = self.cx.db.begin().await?;
            throttle.clear(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(outcome.into())
    }

    /// Asks Keystone whom one of its tokens belongs to, for a token exchange.
    pub async fn check_directory_token(
        &self,
        connection: &Connection,
        token: &str,
    ) -> Result<ExternalIdentity, ProviderError> {
        match &connection.spec.protocol {
            Protocol::Keystone(keystone) => {
                keystone.token_owner(&self.connector_context(connection)?, token).await
            }
            _ => Err(ProviderError::failed("only a Keystone connection exchanges tokens")),
        }
    }
}
