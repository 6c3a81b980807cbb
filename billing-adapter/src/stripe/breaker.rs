//! The circuit breaker: during an outage one node sends a probe now and then, and nothing else.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const FAILURES_TO_OPEN: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    failures_in_a_row: u32,
    probes: u32,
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

    /// Each true counts as a probe, and puts the next one off.
    pub fn is_probe_due(&self) -> bool {
        let mut state = self.state();
        let is_due = state.next_probe.is_some_and(|at| at <= Instant::now());
        if is_due {
            state.probes += 1;
            let pause = Duration::from_secs(1 << state.probes.min(8)).min(LONGEST_PAUSE);
            state.next_probe = Some(Instant::now() + pause);
        }
        is_due
    }

    /// Whether the circuit has closed since this was last asked.
    pub fn has_recovered(&self) -> bool {
        std::mem::take(&mut self.state().has_recovered)
    }

    pub fn note(&self, is_outage: bool) {
        let mut state = self.state();
        if !is_outage {
            let was_open = state.next_probe.is_some();
            if was_open {
                tracing::info!("Stripe answers again");
            }
            *state = State { has_recovered: state.has_recovered || was_open, ..State::default() };
            return;
        }
        state.failures_in_a_row += 1;
        if state.failures_in_a_row >= FAILURES_TO_OPEN && state.next_probe.is_none() {
            tracing::warn!("Stripe is unreachable; billing waits for it");
            state.next_probe = Some(Instant::now());
        }
    }
}
