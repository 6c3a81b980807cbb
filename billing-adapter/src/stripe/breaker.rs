//! The circuit breaker for Stripe.
//!
//! After several failures in a row the circuit opens. The node then sends nothing but an
//! occasional probe, and the first response that is not an outage closes the circuit again.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const FAILURES_TO_OPEN: u32 = 5;
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    failures_in_a_row: u32,
    probes_sent: u32,
    /// Set exactly while the circuit is open.
    next_probe: Option<Instant>,
    has_recovered: bool,
}

impl Breaker {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_open(&self) -> bool {
        self.state().next_probe.is_some()
    }

    /// Returns true if the caller should send a probe now, and then schedules the next probe.
    pub fn claim_probe(&self) -> bool {
        let mut state = self.state();
        let is_due = state.next_probe.is_some_and(|at| at <= Instant::now());
        if is_due {
            state.probes_sent += 1;
            let backoff = Duration::from_secs(1 << state.probes_sent.min(8));
            state.next_probe = Some(Instant::now() + backoff.min(MAX_PROBE_INTERVAL));
        }
        is_due
    }

    /// Returns true if the circuit has closed since the last call of this method.
    pub fn take_recovery(&self) -> bool {
        std::mem::take(&mut self.state().has_recovered)
    }

    /// Records that Stripe has responded, even if only to reject a request.
    pub fn record_response(&self) {
        let mut state = self.state();
        let was_open = state.next_probe.is_some();
        if was_open {
            tracing::info!("Stripe answers again");
        }
        *state = State { has_recovered: state.has_recovered || was_open, ..State::default() };
    }

    pub fn record_outage(&self) {
        let mut state = self.state();
        state.failures_in_a_row += 1;
        if state.failures_in_a_row >= FAILURES_TO_OPEN && state.next_probe.is_none() {
            tracing::warn!("Stripe is unreachable; billing waits for it");
            state.next_probe = Some(Instant::now());
        }
    }
}
