//! Hashes and verifies passwords, with at most one running hash for each core.

pub mod hash;
pub mod rules;

use std::num::NonZero;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::anyhow;
use foundation::load_shedding::ConcurrencyLimit;
use foundation::{Error, Result};
use tokio::sync::Semaphore;

use crate::passwords::hash::{Argon2Memory, Hash};
use crate::passwords::rules::normalize;

/// How many hashes may queue for each core, which is one or two seconds of work. Further requests
/// fail as overloaded.
const WAITING_PER_CORE: usize = 64;

/// Runs password hashing on blocking threads. Each hash takes a core and 19 MiB, so any more hashes
/// than there are cores wait in a bounded queue.
pub struct Passwords {
    cores: Semaphore,
    queue: ConcurrencyLimit,
    /// Working memory from earlier hashes, kept for reuse.
    spare_memory: Mutex<Vec<Argon2Memory>>,
}

impl Default for Passwords {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self {
            cores: Semaphore::new(cores),
            spare_memory: Mutex::default(),
            queue: ConcurrencyLimit::new("passwords", cores * WAITING_PER_CORE),
        }
    }
}

impl Passwords {
    /// Hashes a new password with Argon2id.
    pub async fn hash(&self, password: &str) -> Result<String> {
        let password = normalize(password);
        let hash = self.run(move |memory| memory.hash(&password)).await?;
        Ok(hash.map_err(|error| anyhow!("cannot hash the password: {error}"))?)
    }

    /// Checks a password against a stored hash.
    ///
    /// Without a hash it does the same work and returns false, so that the response time does not
    /// reveal who has an account.
    pub async fn verify(&self, password: &str, hash: Option<&str>) -> Result<bool> {
        let hash = hash.map(str::parse::<Hash>).transpose();
        let hash = hash.map_err(|problem| anyhow!("the stored password {problem}"))?;
        // An imported hash may be of the password as it was typed, without normalization.
        let mut candidates = vec![normalize(password), password.to_owned()];
        candidates.dedup();

        let is_match = move |candidate: &str, memory: &mut Argon2Memory| match &hash {
            Some(hash) => hash.matches(candidate, memory),
            None => {
                // This hash is computed only for the time that it takes.
                let _ = memory.hash(candidate);
                false
            }
        };
        self.run(move |memory| candidates.iter().any(|candidate| is_match(candidate, memory))).await
    }

    /// Frees the memory that is kept for reuse, so that an idle server does not hold it.
    pub fn release_memory(&self) {
        self.spare_memory().clear();
    }

    fn spare_memory(&self) -> MutexGuard<'_, Vec<Argon2Memory>> {
        self.spare_memory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for a free core, and then runs `work` on a blocking thread.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Argon2Memory) -> T + Send + 'static,
    ) -> Result<T> {
        let _queue_slot = self.queue.try_acquire()?;
        let _core = self.cores.acquire().await.map_err(Error::internal)?;
        let spare_memory = self.spare_memory().pop();
        let task = tokio::task::spawn_blocking(move || {
            let mut memory = spare_memory.unwrap_or_default();
            (work(&mut memory), memory)
        });
        let (result, memory) = task.await.map_err(Error::internal)?;
        self.spare_memory().push(memory);
        Ok(result)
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
    async fn a_full_queue_rejects_further_hashes() {
        let passwords = Passwords::default();
        let cores = passwords.cores.available_permits();
        let _busy = passwords.cores.acquire_many(cores as u32).await;
        let mut waiting: Vec<_> =
            (0..=cores * WAITING_PER_CORE).map(|_| Box::pin(passwords.hash("a"))).collect();
        let cx = &mut Context::from_waker(Waker::noop());
        let rejected = waiting.iter_mut().filter_map(|hash| match hash.as_mut().poll(cx) {
            Poll::Ready(Err(error)) => Some(error.code().as_str()),
            _ => None,
        });
        assert_eq!(rejected.collect::<Vec<_>>(), ["overloaded"]);
    }
}
