//! Passing a password, a code or a token on to a directory, within our own limits on guessing.

use chrono::TimeDelta;
use foundation::Result;
use foundation::pages::Browser;
use identity_connectors::keystone::{PasswordOutcome, Receipt};
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use serde::Deserialize;

use crate::throttle::Throttle;
use crate::{Authn, replay_guard};

const MAX_CHARS: usize = 1024;
/// Longer than Keystone takes a code, however many earlier steps it is set to allow.
const CODE_MEMORY: TimeDelta = TimeDelta::minutes(10);

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Credentials {
    pub username: String,
    pub password: String,
    pub domain: Option<String>,
}

pub enum DirectoryCheck<T> {
    Correct(T),
    RateLimited,
    Rejected(ProviderError),
}

impl Authn {
    pub async fn check_directory_password(
        &self,
        browser: &Browser,
        connection: &Connection,
        given: &Credentials,
    ) -> Result<DirectoryCheck<PasswordOutcome>> {
        let (login, password) = (given.username.trim(), given.password.as_str());
        let domain = foundation::text::non_blank(&given.domain).map(str::trim);
        let asking = async {
            let is_sane = |text: &str| (1..=MAX_CHARS).contains(&text.chars().count());
            if !(is_sane(login) && is_sane(password) && domain.is_none_or(is_sane)) {
                return Err(ProviderError::Wrong(
                    "the name or password is empty or too long".to_owned(),
                ));
            }
            let (call, wanted) =
                (&self.connector_context(connection)?, connection.spec.rules.mapping.sources());
            match &connection.spec.protocol {
                Protocol::Ldap(ldap) => {
                    ldap.sign_in(call, &wanted, login, password).await.map(PasswordOutcome::Done)
                }
                Protocol::Keystone(keystone) => {
                    keystone.sign_in(call, login, password, domain).await
                }
                _ => Err(ProviderError::failed("this connection takes no password")),
            }
        };
        let throttle = Throttle::of_directory_passwords(&self.cx, browser, connection.id, login)?;
        if throttle.is_exhausted(&self.cx.db, self.cx.now()).await? {
            return Ok(DirectoryCheck::RateLimited);
        }
        let outcome = asking.await;
        // Guesses sent all at once have passed the first check together.
        if throttle.is_exhausted(&self.cx.db, self.cx.now()).await? {
            return Ok(DirectoryCheck::RateLimited);
        }
        if let Err(ProviderError::Wrong(_)) = outcome {
            let mut tx = self.cx.db.begin().await?;
            throttle.count(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(outcome.map_or_else(DirectoryCheck::Rejected, DirectoryCheck::Correct))
    }

    /// Each code is counted and spent before Keystone sees it, so that no race gets a second try.
    pub async fn check_directory_code(
        &self,
        connection: &Connection,
        receipt: &Receipt,
        code: &str,
    ) -> Result<DirectoryCheck<ExternalIdentity>> {
        let wrong = |why: &str| Ok(DirectoryCheck::Rejected(ProviderError::Wrong(why.to_owned())));
        let code: String = code.split_whitespace().collect();
        let Protocol::Keystone(keystone) = &connection.spec.protocol else {
            return wrong("this connection takes no code");
        };
        let throttle = Throttle::of_sso_codes(&self.cx, connection.id, &receipt.user_id)?;
        let mut tx = self.cx.db.begin().await?;
        let is_allowed = throttle.count(&mut tx).await?;
        let (once, until) =
            (format!("code {} {} {code}", connection.id, receipt.user_id), tx.now() + CODE_MEMORY);
        let is_new = is_allowed && replay_guard::mark_used(&mut tx, &once, until).await?;
        tx.commit().await?;
        if !is_allowed {
            return Ok(DirectoryCheck::RateLimited);
        } else if !is_new || code.len() != 6 || !code.chars().all(|c| c.is_ascii_digit()) {
            return wrong("the code is not six digits, or has been used");
        }
        let outcome = async {
            keystone.submit_code(&self.connector_context(connection)?, receipt, &code).await
        }
        .await;
        if outcome.is_ok() {
            let mut tx = self.cx.db.begin().await?;
            throttle.clear(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(outcome.map_or_else(DirectoryCheck::Rejected, DirectoryCheck::Correct))
    }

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
