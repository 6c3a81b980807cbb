//! Argon2id hashing, on as many threads as there are cores.

use std::num::NonZero;

use anyhow::anyhow;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use foundation::i18n::Locale;
use foundation::{Error, Result};
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

const MAX_CHARS: usize = 1024;

/// What a new password must meet.
#[derive(Clone, Copy)]
pub struct PasswordRules {
    pub min_chars: usize,
}

impl PasswordRules {
    pub const USERS: Self = Self { min_chars: 8 };
    pub const SYSTEM_ADMINS: Self = Self { min_chars: 12 };

    pub fn check(self, password: &str, locale: Locale) -> Result<(), String> {
        match password.chars().count() {
            n if n < self.min_chars => {
                Err(locale.with("password-too-short", "min", self.min_chars))
            }
            n if n > MAX_CHARS => Err(locale.with("password-too-long", "max", MAX_CHARS)),
            _ => Ok(()),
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
