//! The stamps that the registry expects to find in an instance.
//!
//! A stamp is the random id of an operation. The registry stores the stamp before the operation
//! begins. The operation then writes it into the instance's witness record, which is the record
//! that a tenant's database keeps about itself (see `drivers::database::witness`).
//!
//! Those two writes go to different databases, so they cannot share a transaction. Until the
//! operation is known to have succeeded, the instance may hold either the new stamp or an earlier
//! one, and the registry accepts both. Any other stamp means that the registry or the instance was
//! restored from a backup.
//!
//! Stamps are random because a counter would not be safe: a restored registry would hand out the
//! same numbers a second time, and would mistake another history for its own.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The accepted stamps, oldest first. `None` accepts an instance that has no witness record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Stamps(Vec<Option<Uuid>>);

impl Default for Stamps {
    fn default() -> Self {
        Self(vec![None])
    }
}

impl Stamps {
    /// Whether an instance with the stamp `found` has a history that the registry knows.
    pub fn accepts(&self, found: Option<Uuid>) -> bool {
        self.0.contains(&found)
    }

    /// The newest stamp, if it has not been confirmed yet.
    pub fn pending(&self) -> Option<Uuid> {
        let unconfirmed = self.0.get(1..)?;
        unconfirmed.last().copied().flatten()
    }

    /// Adds the stamp of an operation that is about to begin.
    pub fn expect(&mut self, stamp: Uuid) {
        if !self.accepts(Some(stamp)) {
            self.0.push(Some(stamp));
        }
    }

    /// Accepts the stamp that was found in the instance as the start of its known history.
    pub fn adopt(&mut self, found: Option<Uuid>) {
        if !self.accepts(found) {
            self.0.insert(0, found);
        }
    }

    /// Records that `stamp` was written, so that earlier stamps are no longer accepted.
    pub fn confirm(&mut self, stamp: Uuid) {
        if let Some(position) = self.0.iter().position(|known| *known == Some(stamp)) {
            self.0.drain(..position);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_earlier_stamp_is_accepted_until_a_later_one_is_confirmed() {
        let first = Uuid::new_v4();
        let second = Uuid::new_v4();
        let mut stamps = Stamps::default();
        assert_eq!(stamps.pending(), None);
        stamps.expect(first);
        stamps.expect(second);
        assert!(stamps.accepts(None) && stamps.accepts(Some(first)));
        assert!(!stamps.accepts(Some(Uuid::new_v4())));

        stamps.confirm(first);
        assert!(!stamps.accepts(None));
        assert_eq!(stamps.pending(), Some(second));
        stamps.confirm(second);
        assert!(!stamps.accepts(Some(first)));
        assert_eq!(stamps.pending(), None);
    }
}
