//! Rules for passwords, and Argon2id hashing, on as many threads as there are cores.

use std::collections::BTreeSet;
use std::num::NonZero;

use anyhow::anyhow;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use foundation::i18n::Locale;
use foundation::{Error, Result};
use serde::{Deserialize, Serialize};
use tenants::AuthPolicy;
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

const MAX_CHARS: usize = 1024;

/// What a policy can ask about a password.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Strength {
    chars: usize,
    classes: usize,
}

impl Strength {
    pub fn of(password: &str) -> Self {
        let password = normalise(password);
        let class = |c: char| {
            [c.is_lowercase(), c.is_uppercase(), c.is_numeric()].iter().position(|is| *is)
        };
        let classes = password.chars().map(class).collect::<BTreeSet<_>>().len();
        Self { chars: password.chars().count(), classes }
    }

    pub fn meets(self, policy: AuthPolicy) -> bool {
        self.chars >= policy.password_min_length && self.classes >= policy.password_classes
    }
}

/// What a new password must meet.
#[derive(Clone, Copy, Default)]
pub struct PasswordRules(pub AuthPolicy);

impl PasswordRules {
    pub fn check(self, password: &str, locale: Locale) -> Result<(), String> {
        let (Self(policy), strength) = (self, Strength::of(password));
        match strength.chars {
            n if n < policy.password_min_length => {
                Err(locale.with("password-too-short", "min", policy.password_min_length))
            }
            n if n > MAX_CHARS => Err(locale.with("password-too-long", "max", MAX_CHARS)),
            _ if !strength.meets(policy) => {
                Err(locale.with("password-classes", "count", policy.password_classes))
            }
            _ => Ok(()),
        }
    }

    pub fn hint(self, locale: &Locale) -> String {
        let Self(AuthPolicy { password_min_length, password_classes, .. }) = self;
        let length = locale.with("password-hint", "min", password_min_length);
        match password_classes {
            1 => length,
            count => format!("{length} {}", locale.with("password-classes", "count", count)),
        }
    }
}

/// Each hash takes 19 MiB and a core, so the rest wait their turn.
pub struct Passwords(Semaphore);

impl Default for Passwords {
    fn default() -> Self {
        Self(Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)))
    }
}

impl Passwords {
    pub async fn hash(&self, password: &str) -> Result<String> {
        let password = normalise(password);
        let hash = self.run(move || Argon2::default().hash_password(password.as_bytes())).await?;
        Ok(hash.map_err(|error| anyhow!("cannot hash the password: {error}"))?.to_string())
    }

    /// Takes as long without a hash as with one, so that timing does not show who has an account.
    pub async fn verify(&self, password: &str, hash: Option<&str>) -> Result<bool> {
        let Some(hash) = hash else { return self.hash(password).await.map(|_| false) };
        let hash = PasswordHash::new(hash).map_err(|e| anyhow!("unreadable password hash: {e}"))?;
        let password = normalise(password);
        self.run(move || Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
            .await
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let _turn = self.0.acquire().await.map_err(Error::internal)?;
        tokio::task::spawn_blocking(work).await.map_err(Error::internal)
    }
}

/// Keyboards differ in how they compose an accented letter.
fn normalise(password: &str) -> String {
    password.nfc().collect()
}
