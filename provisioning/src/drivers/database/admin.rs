//! Inspects a resource's databases outside of an action, for tier plans, bootstrap and `reconcile`.
//!
//! A *witness record* is the record in which an instance says whose it is and which operation last
//! changed it. An *address* is a server's host and port, or the path of an SQLite file.

use std::collections::BTreeSet;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{DateTime, TenantId};
use tenants::Placement;
use uuid::Uuid;

use super::verified::VerifiedDatabase;
use super::{
    Backend, Database, DatabaseDriver, DiscoveredInstance, Observation, Session, UnprotectedTable,
    WitnessState, WitnessUpdate, WriteAccess, errors,
};
use crate::drivers::{Instance, Report, TenantInfo};

/// The tenants that appear in an instance.
#[derive(Default)]
pub struct TenantsPresent {
    /// The tenants that have rows in the application's tables.
    pub with_rows: BTreeSet<TenantId>,
    /// The tenants that have a witness record or a write block.
    pub with_record: BTreeSet<TenantId>,
}

/// What a database driver can do besides the actions of [`crate::drivers::Driver`].
#[async_trait]
pub trait DatabaseAdmin: Send + Sync {
    /// Lists every instance that this installation has created for the resource.
    async fn inventory(&self) -> Result<Vec<DiscoveredInstance>, Failure>;

    /// Fails if the registry gives applications a different address than the config points to.
    async fn require_registered_address(&self, instance: &Instance) -> Result<(), Failure>;

    /// Fails if switching to the config's address would leave rows behind. It changes nothing.
    async fn compare_addresses(&self, instance: &Instance) -> Result<(), Failure>;

    /// Switches to the config's address, and returns the instance's new outputs and secrets.
    async fn switch_address(&self, instance: &Instance) -> Result<Report, Failure>;

    /// Makes the database accept the credentials that the registry has, and returns the instance's
    /// outputs and secrets. An instance that the registry did not know gets new credentials.
    async fn ensure_credentials(&self, instance: &Instance) -> Result<Report, Failure>;

    /// Reads the instance's witness record and state. Returns `None` if it does not exist.
    async fn observe(&self, instance: &Instance) -> Result<Option<Observation>, Failure>;

    async fn tenants_present(&self, instance: &Instance) -> Result<TenantsPresent, Failure>;

    /// Renews the witness record of the tenant's live copy, with a new stamp (the id that the
    /// registry expects there), the tenant's tier and `state`.
    async fn write_stamp(
        &self,
        instance: &Instance,
        tenant: &TenantInfo,
        state: WitnessState,
        stamp: Uuid,
        now: DateTime,
    ) -> Result<(), Failure>;

    /// Fails if the instance is missing, or if the migrations folder contradicts its history.
    async fn check_migrations(&self, instance: &Instance) -> Result<(), Failure>;

    /// The pool's tables that have no `tenant_id`, and are not listed in `shared_tables`.
    async fn unprotected_tables(&self, pool: &Instance) -> Result<Vec<UnprotectedTable>, Failure>;

    /// The reasons why the tenant's data cannot safely move from `from` to the placement `to`.
    ///
    /// `target_share` is the tenant's share of the pool, if the data goes to a pool that exists.
    async fn move_obstacles(
        &self,
        from: &Instance,
        to: Placement,
        target_share: Option<&Instance>,
    ) -> Result<Vec<String>, Failure>;
}

type DatabaseOf<B> = <<B as Backend>::Session as Session>::Database;

impl<B: Backend> DatabaseDriver<B> {
    /// Connects, and checks that the registry and the config have the same address for `instance`.
    async fn session_for(&self, instance: &Instance) -> Result<B::Session, Failure> {
        let mut session = self.backend.connect().await?;
        session.require_registered_address(instance).await?;
        Ok(session)
    }

    /// Opens an instance for reading, whether or not it agrees with the registry.
    async fn open_unverified(&self, instance: &Instance) -> Result<Option<DatabaseOf<B>>, Failure> {
        self.session_for(instance).await?.open(instance).await
    }
}

#[async_trait]
impl<B: Backend> DatabaseAdmin for DatabaseDriver<B> {
    async fn inventory(&self) -> Result<Vec<DiscoveredInstance>, Failure> {
        self.backend.connect().await?.list().await
    }

    async fn require_registered_address(&self, instance: &Instance) -> Result<(), Failure> {
        self.session_for(instance).await?;
        Ok(())
    }

    async fn compare_addresses(&self, instance: &Instance) -> Result<(), Failure> {
        self.backend.connect().await?.compare_addresses(instance).await
    }

    async fn switch_address(&self, instance: &Instance) -> Result<Report, Failure> {
        let mut session = self.backend.connect().await?;
        session.lock(instance).await?;
        session.switch_address(instance).await
    }

    async fn ensure_credentials(&self, instance: &Instance) -> Result<Report, Failure> {
        // For an instance that exists, `create` keeps the data and sets up access again.
        self.backend.connect().await?.create(instance).await
    }

    async fn observe(&self, instance: &Instance) -> Result<Option<Observation>, Failure> {
        let Some(mut db) = self.open_unverified(instance).await? else { return Ok(None) };
        let observation = Observation::read(&mut db, instance).await?;
        db.close().await?;
        Ok(Some(observation))
    }

    async fn tenants_present(&self, instance: &Instance) -> Result<TenantsPresent, Failure> {
        let Some(mut db) = self.open_unverified(instance).await? else {
            return Ok(TenantsPresent::default());
        };
        let with_rows = db.tenants_with_rows().await?;
        let with_record = db.tenants_with_record().await?;
        db.close().await?;
        Ok(TenantsPresent { with_rows, with_record })
    }

    async fn write_stamp(
        &self,
        instance: &Instance,
        tenant: &TenantInfo,
        state: WitnessState,
        stamp: Uuid,
        now: DateTime,
    ) -> Result<(), Failure> {
        let mut session = self.session_for(instance).await?;
        session.lock(instance).await?;
        let mut verified = VerifiedDatabase::open(&mut session, instance).await?;
        let observation = &verified.observation;

        let state = if !observation.is_blocked {
            state
        } else if let Some(recorded) = observation.state() {
            // The record keeps saying why the instance is blocked.
            recorded
        } else {
            // An older version without witness records has moved the tenant away. The write block is the
            // only evidence of that move, and a new record would hide it.
            let error = observation.disagreement_error(instance);
            return verified.close_with(Err(error)).await;
        };

        let previous = observation.witness.as_ref();
        let update = WitnessUpdate::new(instance, Some(tenant), previous, state, stamp, now);
        let result = verified.db.write_witness(&update, WriteAccess::Unchanged).await;
        verified.close_with(result).await
    }

    async fn check_migrations(&self, instance: &Instance) -> Result<(), Failure> {
        let mut session = self.backend.connect().await?;
        if !session.exists(instance).await? {
            // If a changed address explains why it is missing, that is the more useful error.
            session.require_registered_address(instance).await?;
            return Err(errors::instance_missing());
        }

        let mut db = session.open(instance).await?.ok_or_else(errors::instance_missing)?;
        let applied = db.applied_migrations().await?;
        db.close().await?;
        self.migrations().await?.pending(&applied)?;
        Ok(())
    }

    async fn unprotected_tables(&self, pool: &Instance) -> Result<Vec<UnprotectedTable>, Failure> {
        let mut db = self.open_unverified(pool).await?.ok_or_else(errors::instance_missing)?;
        let tables = db.unprotected_tables().await?;
        db.close().await?;
        Ok(tables)
    }

    async fn move_obstacles(
        &self,
        from: &Instance,
        to: Placement,
        target_share: Option<&Instance>,
    ) -> Result<Vec<String>, Failure> {
        let Some(tenant) = from.tenant_id else { return Ok(Vec::new()) };
        let mut session = self.session_for(from).await?;
        let mut source = VerifiedDatabase::open(&mut session, from).await?;

        let result = async {
            let mut obstacles = source.db.move_obstacles(tenant, to).await?;
            let Some(share) = target_share else { return Ok(obstacles) };

            session.require_registered_address(share).await?;
            let mut pool = VerifiedDatabase::open(&mut session, share).await?;
            let conflicts = source.db.conflicts_with_pool(tenant, &mut pool.db).await;
            match pool.close_with(conflicts).await {
                Ok(conflicts) => obstacles.extend(conflicts),
                // The comparison fails on a table without a `tenant_id`. That table is already
                // among the obstacles, which explain the problem better than this error would.
                Err(_) if !obstacles.is_empty() => {}
                Err(failure) => return Err(failure),
            }
            Ok(obstacles)
        }
        .await;
        source.close_with(result).await
    }
}
