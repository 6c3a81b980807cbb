//! An open database that was checked to agree with the registry.

use foundation::outbox::Failure;

use super::{Database, Observation, Session, WitnessState, WitnessUpdate, WriteAccess, errors};
use crate::drivers::{Call, Instance};

/// An open instance whose witness record (the record that it keeps about its own history) agrees
/// with the registry. Actions open an instance through this type before they change it.
pub struct VerifiedDatabase<D> {
    pub db: D,
    /// What the instance contained when it was opened, with any witness record written since.
    pub observation: Observation,
}

impl<D: Database> VerifiedDatabase<D> {
    /// Opens and checks the instance. Returns `None` if it does not exist.
    pub async fn open_if_exists<S: Session<Database = D>>(
        session: &mut S,
        instance: &Instance,
    ) -> Result<Option<Self>, Failure> {
        let Some(mut db) = session.open(instance).await? else { return Ok(None) };
        let observation = Observation::read(&mut db, instance).await?;
        // A pool has no witness record of its own to compare. Each tenant's share has one.
        if !instance.is_pool() && !observation.agrees_with(instance) {
            db.close().await?;
            return Err(observation.disagreement_error(instance));
        }
        Ok(Some(Self { db, observation }))
    }

    /// Opens and checks an instance that must exist.
    pub async fn open<S: Session<Database = D>>(
        session: &mut S,
        instance: &Instance,
    ) -> Result<Self, Failure> {
        Self::open_if_exists(session, instance).await?.ok_or_else(errors::instance_missing)
    }

    /// Writes the witness record that says that `call` has put the instance into `state`.
    pub async fn write_witness(
        &mut self,
        call: &Call<'_>,
        state: WitnessState,
        access: WriteAccess,
    ) -> Result<(), Failure> {
        let update = WitnessUpdate::for_target(call, self.observation.witness.as_ref(), state);
        self.db.write_witness(&update, access).await?;
        self.observation.witness = Some(update.witness);
        Ok(())
    }

    /// Closes the database and returns `result`.
    ///
    /// Call this after a failure too, so that SQLite leaves no journal file behind. An error in
    /// `result` takes precedence over an error from closing.
    pub async fn close_with<T>(self, result: Result<T, Failure>) -> Result<T, Failure> {
        let closed = self.db.close().await;
        let value = result?;
        closed?;
        Ok(value)
    }
}
