//! A circuit breaker, so that requests do not each wait for a timeout while Tenantry is down.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::Error;

const FAILURES_TO_OPEN: u32 = 3;
const OPEN_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    failures_in_a_row: u32,
    open_until: Option<Instant>,
}

impl Breaker {
    /// Runs `request`, or fails at once if the circuit is open.
    pub async fn call<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        if !self.try_acquire() {
            let cause = "Tenantry has failed repeatedly, and is not being asked";
            return Err(Error::Unavailable(cause.to_owned()));
        }
        let outcome = request.await;
        match &outcome {
            Err(Error::Unavailable(cause)) => {
                tracing::warn!(cause, "Tenantry cannot be reached");
                self.record_failure();
            }
            // Any other error is a response too, so Tenantry is up.
            _ => *self.state() = State::default(),
        }
        outcome
    }

    /// Whether a request may be made now. When the circuit has been open for long enough, one
    /// request goes through as a trial, and the circuit stays open for all others.
    fn try_acquire(&self) -> bool {
        let mut state = self.state();
        let Some(open_until) = state.open_until else { return true };
        let now = Instant::now();
        if now < open_until {
            return false;
        }
        state.open_until = Some(now + OPEN_FOR);
        true
    }

    fn record_failure(&self) {
        let mut state = self.state();
        state.failures_in_a_row = state.failures_in_a_row.saturating_add(1);
        if state.failures_in_a_row >= FAILURES_TO_OPEN {
            state.open_until = Some(Instant::now() + OPEN_FOR);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has the same effect on the breaker as waiting for `duration`. tokio's paused clock is not
    /// used, because its feature would make `cargo test` compile most of the workspace again.
    fn skip_ahead(breaker: &Breaker, duration: Duration) {
        if let Some(open_until) = &mut breaker.state().open_until {
            *open_until -= duration;
        }
    }

    #[tokio::test]
    async fn it_opens_after_three_failures_and_closes_after_a_good_trial() {
        let breaker = Breaker::default();
        let requests = std::cell::Cell::new(0);
        // Returns whether the call succeeded, and how many requests have been made so far.
        let call = async |is_up: bool| {
            let request = async {
                requests.set(requests.get() + 1);
                if is_up { Ok(()) } else { Err(Error::Unavailable(String::new())) }
            };
            (breaker.call(request).await.is_ok(), requests.get())
        };
        for expected in [1, 2, 3, 3] {
            assert_eq!(call(false).await, (false, expected));
        }
        skip_ahead(&breaker, OPEN_FOR);
        assert_eq!([call(false).await, call(true).await], [(false, 4); 2]);
        skip_ahead(&breaker, OPEN_FOR);
        assert_eq!([call(true).await, call(true).await], [(true, 5), (true, 6)]);
    }
}
