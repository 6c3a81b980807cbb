//! A circuit breaker, so that requests do not each wait for a Tenantry that is down.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::Error;

const FAILURES: u32 = 3;
const PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    failures: u32,
    open_until: Option<Instant>,
}

impl Breaker {
    fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// After each pause one call goes through, as a trial.
    pub async fn call<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let now = Instant::now();
        let is_open = self.with(|state| match state.open_until {
            Some(until) if until <= now => state.open_until.replace(now + PAUSE).is_none(),
            until => until.is_some(),
        });
        if is_open {
            return Err(Error::Unavailable(
                "Tenantry has failed repeatedly, and is not being asked".to_owned(),
            ));
        }
        let outcome = work.await;
        self.with(|state| match &outcome {
            Err(Error::Unavailable(cause)) => {
                tracing::warn!(cause, "Tenantry cannot be reached");
                state.failures = state.failures.saturating_add(1);
                state.open_until = (state.failures >= FAILURES).then(|| Instant::now() + PAUSE);
            }
            _ => *state = State::default(),
        });
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_opens_after_three_failures_and_closes_after_a_good_trial() {
        let (breaker, calls) = (Breaker::default(), std::cell::Cell::new(0));
        let call = async |works: bool| {
            let work = async {
                calls.set(calls.get() + 1);
                works.then_some(()).ok_or(Error::Unavailable(String::new()))
            };
            (breaker.call(work).await.is_ok(), calls.get())
        };
        for expected in [1, 2, 3, 3] {
            assert_eq!(call(false).await, (false, expected));
        }
        tokio::time::advance(PAUSE).await;
        assert_eq!([call(false).await, call(true).await], [(false, 4); 2]);
        tokio::time::advance(PAUSE).await;
        assert_eq!([call(true).await, call(true).await], [(true, 5), (true, 6)]);
    }
}
