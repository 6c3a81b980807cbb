//! Counters in the database that slow guessing and mail floods on every node alike.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::pages::Browser;
use foundation::{Context, DateTime, Email, Result};
use identity_records::accounts::Account;
use unicode_normalization::UnicodeNormalization;
use uuid::Uuid;

use crate::known_devices;

const WINDOW: TimeDelta = TimeDelta::minutes(15);

/// Counters that move together, each with its limit.
pub struct Throttle(Vec<(Vec<u8>, i64)>);

impl Throttle {
    /// A browser that has signed in to the account has a counter to itself, so nobody else's
    /// guesses keep it out. Its known networks are counted apart from the rest of the world.
    pub(crate) async fn of_passwords(
        cx: &Context,
        browser: &Browser,
        is_console: bool,
        email: Option<Email>,
        account: Option<&Account>,
    ) -> Result<Self> {
        let who = format!("{is_console} {}", email.as_ref().map_or("", Email::as_str));
        let from = browser.address;
        if let Some(device) = known_devices::known_device(cx, browser, account).await? {
            return Self::of(cx, &[(format!("device {device} {who}"), 10)]);
        }
        let at_home = known_devices::is_known_network(cx, browser, account).await?;
        let anywhere = (format!("who {who} {at_home}"), 100);
        Self::of(cx, &[(format!("pair {from} {who}"), 10), (format!("from {from}"), 200), anywhere])
    }

    /// `login` counts the same however it is spelt, as directories read it.
    pub(crate) fn of_directory_passwords(
        cx: &Context,
        browser: &Browser,
        connection: Uuid,
        login: &str,
    ) -> Result<Self> {
        let login: String =
            login.nfkc().flat_map(char::to_lowercase).filter(|c| c.is_alphanumeric()).collect();
        let (who, from) = (format!("{connection} {login}"), browser.address);
        Self::of(
            cx,
            &[
                (format!("pair {from} {who}"), 10),
                (format!("from {from}"), 200),
                (format!("who {who}"), 100),
            ],
        )
    }

    pub(crate) fn of_sso_codes(cx: &Context, connection: Uuid, user: &str) -> Result<Self> {
        Self::of(cx, &[(format!("codes {connection} {user}"), 3)])
    }

    /// For mail that a stranger can ask for.
    pub(crate) fn of_mail(cx: &Context, kind: &str, to: &Email) -> Result<Self> {
        Self::of(cx, &[(format!("mail {kind} {to}"), 5)])
    }

    /// For wrong device codes (RFC 8628 section 5.1).
    pub fn of_device_codes(cx: &Context, browser: &Browser) -> Result<Self> {
        Self::of(cx, &[(format!("user code {}", browser.address), 20)])
    }

    fn of(cx: &Context, counters: &[(String, i64)]) -> Result<Self> {
        let keyed = |(name, limit): &(String, i64)| Ok((cx.data_key.fingerprint(name)?, *limit));
        counters.iter().map(keyed).collect::<Result<_>>().map(Self)
    }

    pub async fn is_exhausted(&self, db: &impl Read, now: DateTime) -> Result<bool> {
        let sql = "SELECT 1 FROM attempts WHERE key_hash = $1 AND count >= $2 AND expires_at > $3";
        for (key, limit) in &self.0 {
            if db.optional::<()>(sql, &[key, limit, &now]).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn undo_count(&self, db: &foundation::db::Db) -> Result<()> {
        let mut tx = db.begin().await?;
        for (key, _) in &self.0 {
            tx.execute(
                "UPDATE attempts SET count = count - 1 WHERE key_hash = $1 AND count > 0",
                &[key],
            )
            .await?;
        }
        tx.commit().await
    }

    pub async fn clear(&self, tx: &mut Tx) -> Result<()> {
        for (key, _) in &self.0 {
            tx.execute("DELETE FROM attempts WHERE key_hash = $1", &[key]).await?;
        }
        Ok(())
    }

    /// Counts one attempt, and says whether it was within the limits.
    pub async fn count(&self, tx: &mut Tx) -> Result<bool> {
        let sql = "INSERT INTO attempts (key_hash, count, expires_at) VALUES ($1, 1, $3)
                   ON CONFLICT (key_hash) DO UPDATE SET
                       count = CASE WHEN attempts.expires_at > $2
                                    THEN attempts.count + 1 ELSE 1 END,
                       expires_at = CASE WHEN attempts.expires_at > $2
                                         THEN attempts.expires_at ELSE $3 END
                   RETURNING count";
        let (now, mut within) = (tx.now(), true);
        for (key, limit) in &self.0 {
            within &= tx.one::<(i64,)>(sql, &[key, &now, &(now + WINDOW)]).await?.0 <= *limit;
        }
        Ok(within)
    }
}
