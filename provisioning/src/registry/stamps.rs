//! The stamps by which the registry recognises an instance's history as its own.
//!
//! A stamp is the random id of an operation. The registry stores it before the operation begins,
//! and the operation writes it into the instance. The two writes cannot share a commit, so until
//! the operation has succeeded the instance may hold the earlier stamp as well. Any other stamp
//! means that the registry or the instance comes from a backup. A counter would not do, since a
//! restored registry would hand out the same numbers a second time.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Oldest first. `None` stands for an instance that was never stamped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Stamps(Vec<Option<Uuid>>);

impl Default for Stamps {
    fn default() -> Self {
        Self(vec![None])
    }
}

impl Stamps {
    pub fn accepts(&self, found: Option<Uuid>) -> bool {
        self.0.contains(&found)
    }

    /// The stamp that is still to be written, if any.
    pub fn pending(&self) -> Option<Uuid> {
        self.0.get(1..)?.last().copied().flatten()
    }

    /// Adds the stamp of an operation that is about to begin.
    pub fn expect(&mut self, stamp: Uuid) {
        if !self.accepts(Some(stamp)) {
            self.0.push(Some(stamp));
        }
    }

    /// Accepts what was found in the instance as the start of its known history.
    pub fn adopt(&mut self, found: Option<Uuid>) {
        if !self.accepts(found) {
            self.0.insert(0, found);
        }
    }

    /// Forgets the stamps before one that is known to have been written.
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
        let [first, second] = [Uuid::new_v4(), Uuid::new_v4()];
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
