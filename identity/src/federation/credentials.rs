//! Passing a password, a code or a token on to a directory, within our own limits on guessing.

use chrono::TimeDelta;
use foundation::Result;
use foundation::pages::Browser;
use serde::Deserialize;

use super::connectors::ExternalIdentity;
use super::connectors::keystone::Receipt;
use super::{Connection, Fault, Progress, Protocol};
use crate::sign_in::throttle::Throttle;
use crate::{Identity, spent};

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

pub enum Verdict<T> {
    Right(T),
    Throttled,
    Refused(Fault),
}

impl Identity {
    pub(crate) async fn check_upstream_password(
        &self,
        browser: &Browser,
        connection: &Connection,
        given: &Credentials,
    ) -> Result<Verdict<Progress>> {
        let (login, password) = (given.username.trim(), given.password.as_str());
        let domain = foundation::text::filled(&given.domain).map(str::trim);
        let asking = async {
            let is_sane = |text: &str| (1..=MAX_CHARS).contains(&text.chars().count());
            if !(is_sane(login) && is_sane(password) && domain.is_none_or(is_sane)) {
                return Err(Fault::Wrong("the name or password is empty or too long".to_owned()));
            }
            let (call, wanted) = (&self.call(connection)?, connection.spec.rules.mapping.sources());
            match &connection.spec.protocol {
                Protocol::Ldap(ldap) => {
                    ldap.sign_in(call, &wanted, login, password).await.map(Progress::Done)
                }
                Protocol::Keystone(keystone) => {
                    keystone.sign_in(call, login, password, domain).await
                }
                _ => Err(Fault::failed("this connection takes no password")),
            }
        };
        let throttle = Throttle::of_upstream_passwords(&self.cx, browser, connection.id, login)?;
        if throttle.is_spent(&self.cx.db, self.cx.now()).await? {
            return Ok(Verdict::Throttled);
        }
        let outcome = asking.await;
        // Guesses sent all at once have passed the first check together.
        if throttle.is_spent(&self.cx.db, self.cx.now()).await? {
            return Ok(Verdict::Throttled);
        }
        if let Err(Fault::Wrong(_)) = outcome {
            let mut tx = self.cx.db.begin().await?;
            throttle.count(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(outcome.map_or_else(Verdict::Refused, Verdict::Right))
    }

    /// Each code is counted and spent before Keystone sees it, so that no race gets a second try.
    pub(crate) async fn check_upstream_code(
        &self,
        connection: &Connection,
        receipt: &Receipt,
        code: &str,
    ) -> Result<Verdict<ExternalIdentity>> {
        let wrong = |why: &str| Ok(Verdict::Refused(Fault::Wrong(why.to_owned())));
        let code: String = code.split_whitespace().collect();
        let Protocol::Keystone(keystone) = &connection.spec.protocol else {
            return wrong("this connection takes no code");
        };
        let throttle = Throttle::of_upstream_codes(&self.cx, connection.id, &receipt.user_id)?;
        let mut tx = self.cx.db.begin().await?;
        let is_allowed = throttle.count(&mut tx).await?;
        let (once, until) =
            (format!("code {} {} {code}", connection.id, receipt.user_id), tx.now() + CODE_MEMORY);
        let is_new = is_allowed && spent::spend(&mut tx, &once, until).await?;
        tx.commit().await?;
        if !is_allowed {
            return Ok(Verdict::Throttled);
        } else if !is_new || code.len() != 6 || !code.chars().all(|c| c.is_ascii_digit()) {
            return wrong("the code is not six digits, or has been used");
        }
        let outcome =
            async { keystone.answer(&self.call(connection)?, receipt, &code).await }.await;
        if outcome.is_ok() {
            let mut tx = self.cx.db.begin().await?;
            throttle.clear(&mut tx).await?;
            tx.commit().await?;
        }
        Ok(outcome.map_or_else(Verdict::Refused, Verdict::Right))
    }

    pub(crate) async fn holder_of_upstream_token(
        &self,
        connection: &Connection,
        token: &str,
    ) -> Result<ExternalIdentity, Fault> {
        match &connection.spec.protocol {
            Protocol::Keystone(keystone) => keystone.holder(&self.call(connection)?, token).await,
            _ => Err(Fault::failed("only a Keystone connection exchanges tokens")),
        }
    }
}
