//! Argon2id hashing, on as many threads as there are cores.

pub mod hash;
pub mod rules;

use std::num::NonZero;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::anyhow;
use foundation::load_shedding::ConcurrencyLimit;
use foundation::{Error, Result};
use tokio::sync::Semaphore;

use crate::passwords::hash::{Hash, Memory};
use crate::passwords::rules::normalise;

/// One or two seconds of work.
const WAITING_PER_CORE: usize = 64;

/// Each hash takes 19 MiB and a core, so the rest wait their turn.
pub struct Passwords {
    cores: Semaphore,
    queue: ConcurrencyLimit,
    spare: Mutex<Vec<Memory>>,
}

impl Default for Passwords {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self {
            cores: Semaphore::new(cores),
            spare: Mutex::default(),
            queue: ConcurrencyLimit::new("passwords", cores * WAITING_PER_CORE),
        }
    }
}

impl Passwords {
    pub async fn hash(&self, password: &str) -> Result<String> {
        let password = normalise(password);
        let hash = self.run(move |memory| memory.hash(&password)).await?;
        Ok(hash.map_err(|error| anyhow!("cannot hash the password: {error}"))?)
    }

    /// Takes as long without a hash as with one, so that timing does not show who has an account.
    pub async fn verify(&self, password: &str, hash: Option<&str>) -> Result<bool> {
        let hash = hash.map(str::parse::<Hash>).transpose();
        let hash = hash.map_err(|why| anyhow!("the stored password {why}"))?;
        // Another system may have hashed it just as it was typed.
        let mut forms = vec![normalise(password), password.to_owned()];
        forms.dedup();
        let matches = move |form: &str, memory: &mut Memory| match &hash {
            Some(hash) => hash.matches(form, memory),
            None => memory.hash(form).is_ok_and(|_| false),
        };
        self.run(move |memory| forms.iter().any(|form| matches(form, memory))).await
    }

    pub fn release_memory(&self) {
        self.spare().clear();
    }

    fn spare(&self) -> MutexGuard<'_, Vec<Memory>> {
        self.spare.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Memory) -> T + Send + 'static,
    ) -> Result<T> {
        let _place = self.queue.try_acquire()?;
        let _turn = self.cores.acquire().await.map_err(Error::internal)?;
        let spare = self.spare().pop();
        let working = tokio::task::spawn_blocking(move || {
            let mut memory = spare.unwrap_or_default();
            (work(&mut memory), memory)
        });
        let (outcome, memory) = working.await.map_err(Error::internal)?;
        self.spare().push(memory);
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use super::*;

    #[tokio::test]
    async fn our_own_hashes_are_standard_and_need_no_upgrade() {
        use argon2::password_hash::{PasswordVerifier, phc::PasswordHash};
        let hash = Passwords::default().hash("a").await.unwrap();
        assert!(hash::is_current(&hash));
        argon2::Argon2::default()
            .verify_password(b"a", &PasswordHash::new(&hash).unwrap())
            .unwrap();
    }

    #[tokio::test]
    async fn the_queue_has_an_end() {
        let passwords = Passwords::default();
        let cores = passwords.cores.available_permits();
        let _busy = passwords.cores.acquire_many(cores as u32).await;
        let mut waiting: Vec<_> =
            (0..=cores * WAITING_PER_CORE).map(|_| Box::pin(passwords.hash("a"))).collect();
        let cx = &mut Context::from_waker(Waker::noop());
        let refused = waiting.iter_mut().filter_map(|hash| match hash.as_mut().poll(cx) {
            Poll::Ready(Err(error)) => Some(error.code().as_str()),
            _ => None,
        });
        assert_eq!(refused.collect::<Vec<_>>(), ["overloaded"]);
    }
}
