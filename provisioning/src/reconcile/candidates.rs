//! Decides which of a tenant's copies of a resource is the live one, from what each copy records.
//!
//! A *candidate* is an instance that may hold the tenant's data, whether or not the registry knows
//! it. Each candidate has a witness record, which says what the last operation made of it and when.
//! A move writes that record in both its source and its target. So among the candidates whose
//! record says that they were in use, the one with the latest record is the one that the tenant
//! used last. That candidate is the *live copy*.
//!
//! Instances from an older version without witness records have none. For those, the only evidence is
//! whether they exist, have rows, and have their writes blocked.
//!
//! This module only decides. It reads no database, and none of its decisions destroys data: every
//! other candidate is retained, which means closed to writes and kept.

use foundation::DateTime;

use crate::drivers::{Observation, WitnessState};
use crate::{Resource, RetentionReason, Role};

/// A tenant's own database or schema, or its share of a pool, as a reconciliation found it.
pub struct Candidate {
    /// The registry's row. If the registry has none, this is a new row that has not been saved.
    pub row: Resource,
    /// Whether the registry has the instance among this tenant's rows.
    pub is_registered: bool,
    /// Where the instance is, for messages.
    pub location: String,
    /// What was read from the instance, or `None` if it does not exist.
    pub observation: Option<Observation>,
    /// Whether the registry knows every operation that has changed the instance.
    pub agrees_with_registry: bool,
}

/// How strong the evidence is that a candidate is the live copy. The order is weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// The registry has the instance in use, but the instance does not confirm that.
    RegisteredOnly,
    /// A tier change has created the instance, and may have put it into use.
    Prepared,
    /// The instance has no witness record, but it looks usable. Between two such instances, the one
    /// that the registry has in use wins.
    Unrecorded { is_current: bool },
    /// The witness record says that the instance was in use, and the later record wins. A move
    /// gives its source and its target the same time, and then the target wins.
    Recorded { at: DateTime, is_move_target: bool },
}

impl Candidate {
    /// The state in the witness record, if the instance exists and has a record.
    pub fn state(&self) -> Option<WitnessState> {
        self.observation.as_ref()?.state()
    }

    /// Whether the registry gives this instance to the application.
    pub fn is_current(&self) -> bool {
        self.is_registered && self.row.role == Role::Current
    }

    /// Whether there is nothing to keep: the instance is missing, or it is a share of a pool that
    /// was never used or has been erased.
    pub fn is_absent(&self) -> bool {
        let Some(observation) = &self.observation else { return true };
        // A tenant joins a pool without writing a record, and may have no rows yet. So an empty
        // share is in use if the registry says so and its writes are allowed.
        let is_in_use = self.is_current() && !observation.is_blocked;
        self.row.is_pool_share() && observation.is_vacant() && !is_in_use
    }

    /// Whether this is a share that the registry has in use, although its rows have been erased.
    pub fn is_erased_share(&self) -> bool {
        self.is_current() && self.observation.is_some() && self.is_absent()
    }

    /// The evidence that this is the live copy, or `None` if it cannot be the live copy.
    pub fn claim(&self) -> Option<Claim> {
        if self.is_absent() {
            return None;
        }
        let observation = self.observation.as_ref()?;
        let Some(witness) = &observation.witness else {
            return self.claim_without_record(observation);
        };

        match witness.state {
            // `Removed` and `Unclaimed` copies are out of use, but no other copy has replaced them.
            WitnessState::Live
            | WitnessState::Offboarding
            | WitnessState::Leaving
            | WitnessState::Filled
            | WitnessState::Removed
            | WitnessState::Unclaimed => Some(Claim::Recorded {
                at: witness.written_at,
                is_move_target: witness.state == WitnessState::Filled,
            }),
            WitnessState::Incoming => Some(Claim::Prepared),
            WitnessState::Orphaned => self.is_current().then_some(Claim::RegisteredOnly),
            WitnessState::Moved | WitnessState::Disputed | WitnessState::Erased => None,
        }
    }

    fn claim_without_record(&self, observation: &Observation) -> Option<Claim> {
        if !self.is_current() {
            return (!observation.is_blocked).then_some(Claim::Unrecorded { is_current: false });
        }
        let was_emptied_by_move = observation.is_blocked && !observation.may_have_rows;
        if self.agrees_with_registry && !was_emptied_by_move {
            Some(Claim::Unrecorded { is_current: true })
        } else {
            Some(Claim::RegisteredOnly)
        }
    }

    /// Whether this instance proves that the registry is wrong. `all` are the tenant's candidates.
    pub fn contradicts_registry(&self, all: &[Self]) -> bool {
        let Some(observation) = &self.observation else { return false };
        if self.is_registered && !self.agrees_with_registry {
            return true;
        }
        if observation.witness.is_some() {
            return !self.is_registered && !observation.is_vacant();
        }
        self.reveals_unrecorded_move(observation, all)
    }

    /// For an instance without a witness record: whether it shows a move that the registry does not
    /// know.
    ///
    /// A move by an older version without witness records leaves little evidence. Its source either has a
    /// write block, or is gone.
    fn reveals_unrecorded_move(&self, observation: &Observation, all: &[Self]) -> bool {
        let mut other_copies = all
            .iter()
            .filter(|other| other.row.name == self.row.name && other.row.id != self.row.id);
        let is_writable = !observation.is_blocked && !self.is_absent();

        if !self.is_registered {
            // This unknown copy is writable, and the registry has no current copy that exists.
            return is_writable
                && !other_copies.any(|other| other.is_current() && other.observation.is_some());
        }
        match self.row.role {
            // The registry has the move as unfinished, but its source is already gone.
            Role::Incoming => {
                is_writable
                    && other_copies.any(|other| other.is_current() && other.observation.is_none())
            }
            Role::Current if observation.is_blocked && !self.row.is_deprovisioning() => {
                if observation.may_have_rows {
                    // The block is expected only while the registry has a move in progress.
                    !other_copies.any(|other| other.row.role == Role::Incoming)
                } else {
                    // A blocked and empty share can also be what an offboarding left. It shows a
                    // move only if another copy could be the live one.
                    !self.row.is_pool_share() || other_copies.any(|other| other.claim().is_some())
                }
            }
            _ => false,
        }
    }

    /// Whether the witness record says that the data was deleted, or was being deleted.
    pub fn shows_deletion(&self) -> bool {
        matches!(self.state(), Some(WitnessState::Erased | WitnessState::Orphaned))
    }

    /// The reason to retain this candidate with, if it is not the live copy.
    ///
    /// The reason decides whether the copy expires. A copy that may hold rows of its own is
    /// `Disputed`, which never does.
    pub fn retention_reason(&self, live_copy_claim: Option<Claim>) -> RetentionReason {
        let is_replaced = live_copy_claim.is_some_and(|claim| claim > Claim::Prepared);
        let is_move_source =
            matches!(self.state(), Some(WitnessState::Moved | WitnessState::Leaving));
        let is_empty = self.observation.as_ref().is_none_or(Observation::is_vacant);

        if is_move_source && is_replaced {
            RetentionReason::Moved
        } else if self.state() == Some(WitnessState::Orphaned) || is_empty {
            RetentionReason::Orphaned
        } else {
            RetentionReason::Disputed
        }
    }

    /// Describes the instance for a finding: where it is, what the registry says about it, and what
    /// was read from it.
    pub fn describe(&self) -> String {
        let observed = match &self.observation {
            Some(observation) => observation.describe(),
            None => "is missing".to_owned(),
        };
        let in_registry = match (self.is_registered, self.row.role) {
            (false, _) => "which the registry does not know".to_owned(),
            (true, Role::Current) => "which the registry hands out".to_owned(),
            (true, role) => format!("which the registry has as {role}"),
        };
        format!("{}, {in_registry}, {observed}", self.location)
    }
}

/// The candidate for the resource `name` that has the strongest claim to be the live copy.
pub fn live_copy<'a>(all: &'a [Candidate], name: &str) -> Option<&'a Candidate> {
    all.iter()
        .filter(|candidate| candidate.row.name == name && candidate.claim().is_some())
        .max_by_key(|candidate| candidate.claim())
}

/// The tier that the tenant's databases say it is on, if they know something that the registry does
/// not.
pub fn recorded_tier(all: &[Candidate]) -> Option<&str> {
    let unknown_records = all.iter().filter_map(|candidate| {
        let witness = candidate.observation.as_ref()?.witness.as_ref()?;
        // In these states the record has the tier that the tenant was really on. `Incoming` and
        // `Filled`, for example, have a tier that the tenant may never have switched to.
        let has_actual_tier = matches!(
            witness.state,
            WitnessState::Live
                | WitnessState::Offboarding
                | WitnessState::Leaving
                | WitnessState::Removed
        );
        let is_new_to_registry = !candidate.agrees_with_registry;
        (has_actual_tier && is_new_to_registry && witness.tier.is_some()).then_some(witness)
    });
    if let Some(latest) = unknown_records.max_by_key(|witness| witness.written_at) {
        return latest.tier.as_deref();
    }

    let switched_to = all.iter().find(|candidate| has_replaced_its_source(candidate, all))?;
    switched_to.row.tier.as_deref()
}

/// Whether `candidate` is an incoming copy without a witness record that beats the current copy.
/// Its tier change must then have reached the switch to the new tier.
fn has_replaced_its_source(candidate: &Candidate, all: &[Candidate]) -> bool {
    let row = &candidate.row;
    let has_source = all.iter().any(|other| other.is_current() && other.row.name == row.name);
    let is_incoming = candidate.is_registered && row.role == Role::Incoming;
    let is_unrecorded = candidate.claim() == Some(Claim::Unrecorded { is_current: false });
    let is_live_copy =
        live_copy(all, &row.name).is_some_and(|live_copy| live_copy.row.id == row.id);
    has_source && is_incoming && is_unrecorded && is_live_copy
}
