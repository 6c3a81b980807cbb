//! The places that may hold one tenant's data, and which of them is the live one.
//!
//! Nothing here touches a database. Each place's witness record says what it last was. Every move
//! marks both of its ends, so among the places that claim to be in use, the one with the latest
//! record is the one that the tenant last used. No choice made here destroys anything: a place that
//! loses is retained, and is given an end only if its own record says that it is stale.

use foundation::DateTime;

use crate::drivers::{Observation, WitnessState};
use crate::{Resource, RetentionReason, Role};

/// A bridge, a silo or a share of a pool.
pub struct Candidate {
    /// For a place that the registry does not know, a row that is not stored.
    pub row: Resource,
    pub is_registered: bool,
    /// Where it is, in words or as a path.
    pub location: String,
    /// `None` if it does not exist.
    pub seen: Option<Observation>,
    /// Whether the registry knows of everything that has touched it.
    pub agrees: bool,
}

/// How strongly a place claims to be the live copy, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// The registry has it in use, but the place does not confirm that.
    RegisteredOnly,
    /// A tier change has made it, and may have put it into use.
    Prepared,
    /// It has no record, because it is older than witness records, and it is open to writes.
    Unrecorded { is_current: bool },
    /// Its record says that it was in use. A move gives both of its ends the same time.
    Recorded { at: DateTime, is_target: bool },
}

impl Candidate {
    pub fn state(&self) -> Option<WitnessState> {
        self.seen.as_ref()?.state()
    }

    pub fn is_current(&self) -> bool {
        self.is_registered && self.row.role == Role::Current
    }

    /// Whether there is nothing to keep: it is missing, or a share that was never used or erased.
    pub fn is_absent(&self) -> bool {
        match &self.seen {
            None => true,
            Some(seen) => self.row.is_share() && seen.is_vacant() && !self.is_live_share(seen),
        }
    }

    /// Whether it is the share that the registry hands out, and its rows were erased.
    pub fn is_erased_share(&self) -> bool {
        self.is_current() && self.seen.is_some() && self.is_absent()
    }

    /// A tenant joins a pool without leaving a record, and need not have any rows.
    fn is_live_share(&self, seen: &Observation) -> bool {
        self.is_current() && !seen.is_blocked
    }

    pub fn claim(&self) -> Option<Claim> {
        let seen = self.seen.as_ref().filter(|_| !self.is_absent())?;
        let unconfirmed = self.is_current().then_some(Claim::RegisteredOnly);
        let Some(witness) = &seen.witness else {
            if !self.is_current() {
                return (!seen.is_blocked).then_some(Claim::Unrecorded { is_current: false });
            }
            let is_usable = self.agrees && (!seen.is_blocked || seen.may_have_rows);
            return if is_usable {
                Some(Claim::Unrecorded { is_current: true })
            } else {
                unconfirmed
            };
        };
        match witness.state {
            WitnessState::Live
            | WitnessState::Offboarding
            | WitnessState::Leaving
            | WitnessState::Filled
            | WitnessState::Removed
            | WitnessState::Unclaimed => Some(Claim::Recorded {
                at: witness.written_at,
                is_target: witness.state == WitnessState::Filled,
            }),
            WitnessState::Incoming => Some(Claim::Prepared),
            WitnessState::Orphaned => unconfirmed,
            WitnessState::Moved | WitnessState::Disputed | WitnessState::Erased => None,
        }
    }

    /// Whether it shows the registry to be wrong. `all` are the candidates of the same tenant.
    pub fn contradicts_registry(&self, all: &[Self]) -> bool {
        let Some(seen) = &self.seen else { return false };
        let others = || {
            let named = all.iter().filter(|other| other.row.name == self.row.name);
            named.filter(|other| other.row.id != self.row.id)
        };
        if seen.witness.is_some() {
            return if self.is_registered { !self.agrees } else { !seen.is_vacant() };
        }
        if self.is_registered && !self.agrees {
            return true;
        }
        // What remains has no record, as after a move by a Tenantry that wrote none. The only
        // traces of such a move are a write block on its source, or that source being gone.
        let is_open = !seen.is_blocked && !self.is_absent();
        match (self.is_registered, self.row.role) {
            (false, _) => is_open && !others().any(|one| one.is_current() && one.seen.is_some()),
            (true, Role::Incoming) => {
                is_open && others().any(|one| one.is_current() && one.seen.is_none())
            }
            (true, Role::Current) if seen.is_blocked && !self.row.is_leaving() => {
                if seen.may_have_rows {
                    !others().any(|other| other.row.role == Role::Incoming)
                } else {
                    !self.row.is_share() || others().any(|other| other.claim().is_some())
                }
            }
            _ => false,
        }
    }

    /// Whether its record shows that the tenant was in use, rather than being erased.
    pub fn shows_life(&self) -> bool {
        !matches!(self.state(), Some(WitnessState::Erased | WitnessState::Orphaned))
    }

    /// Why it is retained, given the claim of the place that is the live one instead.
    pub fn reason_as_loser(&self, winner: Option<Claim>) -> RetentionReason {
        let is_replaced = winner.is_some_and(|claim| claim > Claim::Prepared);
        let is_empty = self.seen.as_ref().is_none_or(Observation::is_vacant);
        match self.state() {
            Some(WitnessState::Moved | WitnessState::Leaving) if is_replaced => {
                RetentionReason::Moved
            }
            Some(WitnessState::Orphaned) => RetentionReason::Orphaned,
            _ if is_empty => RetentionReason::Orphaned,
            _ => RetentionReason::Disputed,
        }
    }

    /// What it says of itself, as a clause.
    pub fn testimony(&self) -> String {
        let testimony = self.seen.as_ref().map_or("is missing".to_owned(), Observation::testimony);
        let standing = match (self.is_registered, self.row.role) {
            (false, _) => "which the registry does not know".to_owned(),
            (true, Role::Current) => "which the registry hands out".to_owned(),
            (true, role) => format!("which the registry has as {role}"),
        };
        format!("{}, {standing}, {testimony}", self.location)
    }
}

/// The candidate for the resource `name` that has the strongest claim.
pub fn winner<'a>(all: &'a [Candidate], name: &str) -> Option<&'a Candidate> {
    let named = all.iter().filter(|candidate| candidate.row.name == name);
    named.filter(|candidate| candidate.claim().is_some()).max_by_key(|candidate| candidate.claim())
}

/// The tier in the latest record that was written after a switch and is news to the registry.
pub fn recorded_tier(all: &[Candidate]) -> Option<&str> {
    let witnesses = all.iter().filter_map(|candidate| {
        let witness = candidate.seen.as_ref()?.witness.as_ref()?;
        let follows_switch = matches!(
            witness.state,
            WitnessState::Live
                | WitnessState::Offboarding
                | WitnessState::Leaving
                | WitnessState::Removed
        );
        (follows_switch && !candidate.agrees && witness.tier.is_some()).then_some(witness)
    });
    if let Some(latest) = witnesses.max_by_key(|witness| witness.written_at) {
        return latest.tier.as_deref();
    }
    // Without records, an incoming copy that has replaced its source shows that the switch came.
    let has_replaced_source = |one: &&Candidate| {
        let is_unrecorded = one.claim() == Some(Claim::Unrecorded { is_current: false });
        let wins = winner(all, &one.row.name).is_some_and(|winner| winner.row.id == one.row.id);
        one.is_registered && one.row.role == Role::Incoming && is_unrecorded && wins
    };
    let is_replaced =
        |new: &&Candidate| all.iter().any(|old| old.is_current() && old.row.name == new.row.name);
    all.iter().filter(is_replaced).find(has_replaced_source)?.row.tier.as_deref()
}
