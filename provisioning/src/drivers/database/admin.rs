//! Looking into a resource's databases outside of an action: for plans, bootstrap and `reconcile`.

use std::collections::BTreeSet;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{DateTime, TenantId};
use tenants::Placement;
use uuid::Uuid;

use super::actions::Verified;
use super::{
    Backend, Database, DatabaseDriver, Entry, Found, Observation, Session, Unprotected,
    WitnessState, Writes,
};
use crate::drivers::{Instance, Report, TenantFacts, sql};

/// The tenants that have left a trace in an instance.
#[derive(Default)]
pub struct PoolContents {
    pub with_rows: BTreeSet<TenantId>,
    /// Those with a witness record or a write block.
    pub on_record: BTreeSet<TenantId>,
}

#[async_trait]
pub trait DatabaseAdmin: Send + Sync {
    /// Every instance that this installation has made for the resource.
    async fn inventory(&self) -> Result<Vec<Found>, Failure>;

    /// Fails if the registry hands out another address than the config leads to.
    async fn require_registered_address(&self, instance: &Instance) -> Result<(), Failure>;

    /// Fails if following the config's address would leave rows behind. It changes nothing.
    async fn compare_addresses(&self, instance: &Instance) -> Result<(), Failure>;

    /// The instance's outputs and secrets at the address that the config leads to.
    async fn follow_address(&self, instance: &Instance) -> Result<Report, Failure>;

    /// Makes the instance's secrets work, and gives them with its outputs. An instance that the
    /// registry did not know gets new ones.
    async fn take_over(&self, instance: &Instance) -> Result<Report, Failure>;

    /// What the instance says of itself, or `None` if it does not exist.
    async fn observe(&self, instance: &Instance) -> Result<Option<Observation>, Failure>;

    async fn contents(&self, instance: &Instance) -> Result<PoolContents, Failure>;

    /// Notes in the instance that it is the live copy, on the tenant's tier and in this state.
    async fn stamp(
        &self,
        instance: &Instance,
        tenant: &TenantFacts,
        state: WitnessState,
        stamp: Uuid,
        now: DateTime,
    ) -> Result<(), Failure>;

    /// Fails if an instance is gone, or has migrations that the folder contradicts.
    async fn audit(&self, instance: &Instance) -> Result<(), Failure>;

    async fn unprotected_tables(&self, pool: &Instance) -> Result<Vec<Unprotected>, Failure>;

    /// Why the tenant's data cannot safely go from there to this placement. `share` is the
    /// tenant's place in the pool, if that is where the data goes and the pool exists.
    async fn obstacles(
        &self,
        from: &Instance,
        to: Placement,
        share: Option<&Instance>,
    ) -> Result<Vec<String>, Failure>;
}

type DatabaseOf<B> = <<B as Backend>::Session as Session>::Database;

impl<B: Backend> DatabaseDriver<B> {
    async fn session_for(&self, instance: &Instance) -> Result<B::Session, Failure> {
        let mut session = self.backend.connect().await?;
        session.require_registered_address(instance).await?;
        Ok(session)
    }

    async fn open(&self, instance: &Instance) -> Result<Option<DatabaseOf<B>>, Failure> {
        self.session_for(instance).await?.open(instance).await
    }
}

#[async_trait]
impl<B: Backend> DatabaseAdmin for DatabaseDriver<B> {
    async fn inventory(&self) -> Result<Vec<Found>, Failure> {
        self.backend.connect().await?.list().await
    }

    async fn require_registered_address(&self, instance: &Instance) -> Result<(), Failure> {
        self.session_for(instance).await?;
        Ok(())
    }

    async fn compare_addresses(&self, instance: &Instance) -> Result<(), Failure> {
        self.backend.connect().await?.compare_addresses(instance).await
    }

    async fn follow_address(&self, instance: &Instance) -> Result<Report, Failure> {
        let mut session = self.backend.connect().await?;
        session.lock(instance).await?;
        session.follow_address(instance).await
    }

    async fn take_over(&self, instance: &Instance) -> Result<Report, Failure> {
        self.backend.connect().await?.create(instance).await
    }

    async fn observe(&self, instance: &Instance) -> Result<Option<Observation>, Failure> {
        let Some(mut db) = self.open(instance).await? else { return Ok(None) };
        let seen = Observation::of(&mut db, instance).await?;
        db.close().await?;
        Ok(Some(seen))
    }

    async fn contents(&self, instance: &Instance) -> Result<PoolContents, Failure> {
        let Some(mut db) = self.open(instance).await? else { return Ok(PoolContents::default()) };
        let with_rows = db.tenants_with_rows().await?;
        let on_record = db.tenants_on_record().await?;
        db.close().await?;
        Ok(PoolContents { with_rows, on_record })
    }

    async fn stamp(
        &self,
        instance: &Instance,
        tenant: &TenantFacts,
        state: WitnessState,
        stamp: Uuid,
        now: DateTime,
    ) -> Result<(), Failure> {
        let mut session = self.session_for(instance).await?;
        session.lock(instance).await?;
        let mut verified = Verified::open(&mut session, instance).await?;
        let seen = &verified.seen;
        let state = match seen.state() {
            _ if !seen.is_blocked => state,
            Some(earlier) => earlier,
            // The write block is the only trace of a move, and a record would hide it.
            None => {
                let disagreement = seen.disagreement(instance);
                return verified.finish(Err(disagreement)).await;
            }
        };
        let entry = Entry::new(instance, Some(tenant), seen.witness.as_ref(), state, stamp, now);
        let outcome = verified.db.record(&entry, Writes::Unchanged).await;
        verified.finish(outcome).await
    }

    async fn audit(&self, instance: &Instance) -> Result<(), Failure> {
        let mut session = self.backend.connect().await?;
        if !session.exists(instance).await? {
            session.require_registered_address(instance).await?;
            return Err(sql::gone());
        }
        let mut db = session.open(instance).await?.ok_or_else(sql::gone)?;
        let applied = db.applied().await?;
        db.close().await?;
        self.migrations().await?.pending(&applied)?;
        Ok(())
    }

    async fn unprotected_tables(&self, pool: &Instance) -> Result<Vec<Unprotected>, Failure> {
        let mut db = self.open(pool).await?.ok_or_else(sql::gone)?;
        let found = db.unprotected_tables().await?;
        db.close().await?;
        Ok(found)
    }

    async fn obstacles(
        &self,
        from: &Instance,
        to: Placement,
        share: Option<&Instance>,
    ) -> Result<Vec<String>, Failure> {
        let Some(tenant) = from.tenant_id else { return Ok(Vec::new()) };
        let mut session = self.session_for(from).await?;
        let mut source = Verified::open(&mut session, from).await?;
        let outcome = async {
            let mut found = source.db.move_obstacles(tenant, to).await?;
            let Some(share) = share else { return Ok(found) };
            session.require_registered_address(share).await?;
            let mut pool = Verified::open(&mut session, share).await?;
            let collisions = source.db.obstacles_in_pool(tenant, &mut pool.db).await;
            match pool.finish(collisions).await {
                Ok(collisions) => found.extend(collisions),
                // A table that cannot move may have no tenant_id to compare keys by.
                Err(_) if !found.is_empty() => {}
                Err(failure) => return Err(failure),
            }
            Ok(found)
        };
        let outcome = outcome.await;
        source.finish(outcome).await
    }
}
