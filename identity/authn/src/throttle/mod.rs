//! Rate limits on guessing passwords and codes, and on the emails that anyone can trigger.
//!
//! The counters are in the database, so all nodes share them. Each has a fixed window that starts
//! with its first attempt. Only a keyed hash of a counter's name is stored, because names contain
//! emails, IP addresses and device tokens.

mod store;

use chrono::TimeDelta;
use foundation::db::{Db, Read, Tx};
use foundation::pages::Browser;
use foundation::{Context, DateTime, Email, Result};
use identity_records::accounts::Account;
use identity_records::accounts::login_area::LoginArea;
use unicode_normalization::UnicodeNormalization;
use uuid::Uuid;

use crate::known_devices;

/// How long a counter lasts. Each limit below is a number of attempts in one window.
const WINDOW: TimeDelta = TimeDelta::minutes(15);

const PASSWORDS_PER_KNOWN_DEVICE: i64 = 10;
const PASSWORDS_PER_USER_AND_IP: i64 = 10;
const PASSWORDS_PER_IP: i64 = 200;
const PASSWORDS_PER_USER: i64 = 100;
const SSO_CODES_PER_USER: i64 = 3;
const EMAILS_PER_RECIPIENT: i64 = 5;
const DEVICE_CODES_PER_IP: i64 = 20;

/// A rate limit, made of counters that all count the same attempts. It is exhausted as soon as
/// one of them reaches its limit.
pub struct Throttle {
    counters: Vec<Counter>,
}

struct Counter {
    key_hash: Vec<u8>,
    limit: i64,
}

/// Whether an attempt that has just been counted may go ahead.
#[derive(PartialEq)]
pub enum RateLimit {
    Within,
    Exceeded,
}

impl Throttle {
    /// The limit on wrong passwords for an email, whether or not the email has an account.
    ///
    /// A device that has signed in to the account before has a counter of its own, so other
    /// people's guesses cannot lock it out. For the same reason, the account's known networks
    /// are counted separately from all other networks.
    pub(crate) async fn for_passwords(
        cx: &Context,
        browser: &Browser,
        area: LoginArea,
        email: Option<Email>,
        account: Option<&Account>,
    ) -> Result<Self> {
        let is_console = area == LoginArea::Console;
        let user = format!("{is_console} {}", email.as_ref().map_or("", Email::as_str));
        if let Some(device) = known_devices::known_device_token(cx, browser, account).await? {
            return Self::new(
                cx,
                &[(format!("device {device} {user}"), PASSWORDS_PER_KNOWN_DEVICE)],
            );
        }

        let ip = browser.address;
        let is_known_network = known_devices::is_known_network(cx, browser, account).await?;
        let limits = [
            (format!("pair {ip} {user}"), PASSWORDS_PER_USER_AND_IP),
            (format!("from {ip}"), PASSWORDS_PER_IP),
            (format!("who {user} {is_known_network}"), PASSWORDS_PER_USER),
        ];
        Self::new(cx, &limits)
    }

    /// The limit on wrong passwords that are passed on to LDAP or Keystone.
    ///
    /// These accept many spellings of one username, so all spellings share the same counters.
    pub(crate) fn for_directory_passwords(
        cx: &Context,
        browser: &Browser,
        connection: Uuid,
        username: &str,
    ) -> Result<Self> {
        let normalized: String =
            username.nfkc().flat_map(char::to_lowercase).filter(|c| c.is_alphanumeric()).collect();
        let user = format!("{connection} {normalized}");
        let ip = browser.address;
        let limits = [
            (format!("pair {ip} {user}"), PASSWORDS_PER_USER_AND_IP),
            (format!("from {ip}"), PASSWORDS_PER_IP),
            (format!("who {user}"), PASSWORDS_PER_USER),
        ];
        Self::new(cx, &limits)
    }

    /// The limit on second-factor codes that are entered during or after an SSO login.
    pub(crate) fn for_sso_codes(cx: &Context, connection: Uuid, user: &str) -> Result<Self> {
        Self::new(cx, &[(format!("codes {connection} {user}"), SSO_CODES_PER_USER)])
    }

    /// The limit on emails of one kind to one recipient, which keeps an inbox from being flooded.
    pub(crate) fn for_emails(cx: &Context, kind: &str, to: &Email) -> Result<Self> {
        Self::new(cx, &[(format!("mail {kind} {to}"), EMAILS_PER_RECIPIENT)])
    }

    /// The limit on wrong user codes in the device grant (RFC 8628 section 5.1).
    pub fn for_device_codes(cx: &Context, browser: &Browser) -> Result<Self> {
        Self::new(cx, &[(format!("user code {}", browser.address), DEVICE_CODES_PER_IP)])
    }

    /// `limits` has the name and the limit of each counter.
    fn new(cx: &Context, limits: &[(String, i64)]) -> Result<Self> {
        let mut counters = Vec::with_capacity(limits.len());
        for (name, limit) in limits {
            counters.push(Counter { key_hash: cx.data_key.fingerprint(name)?, limit: *limit });
        }
        Ok(Self { counters })
    }

    /// Whether no attempt is left. This does not count as an attempt.
    pub async fn is_exhausted(&self, db: &impl Read, now: DateTime) -> Result<bool> {
        for counter in &self.counters {
            if store::is_at_limit(db, counter, now).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Counts one attempt on every counter.
    pub async fn count(&self, tx: &mut Tx) -> Result<RateLimit> {
        let now = tx.now();
        let mut outcome = RateLimit::Within;
        for counter in &self.counters {
            if store::increment(tx, counter, now, now + WINDOW).await? > counter.limit {
                outcome = RateLimit::Exceeded;
            }
        }
        Ok(outcome)
    }

    /// Takes back one counted attempt, in a transaction of its own.
    pub(crate) async fn undo_count(&self, db: &Db) -> Result<()> {
        let mut tx = db.begin().await?;
        for counter in &self.counters {
            store::decrement(&mut tx, counter).await?;
        }
        tx.commit().await
    }

    /// Forgets all counted attempts.
    pub(crate) async fn clear(&self, tx: &mut Tx) -> Result<()> {
        for counter in &self.counters {
            store::delete(tx, counter).await?;
        }
        Ok(())
    }
}
