//! The traits that each database engine implements.
//!
//! An engine only runs SQL. The decisions about whether a change is safe are made in this folder's
//! other modules. A *witness record* is the record in which an instance says whose it is and which
//! operation last changed it. A *share* is one tenant's part of a pool.

use std::collections::BTreeSet;

use async_trait::async_trait;
use foundation::TenantId;
use foundation::outbox::Failure;
use tenants::Placement;

use super::{UnprotectedTable, Witness, WitnessUpdate};
use crate::drivers::migrations::{AppliedMigration, Migrations};
use crate::drivers::{Instance, Report};
use crate::{ResourceId, Values};

/// An instance that has this installation's ownership marker. The registry may not know it.
pub struct DiscoveredInstance {
    pub id: ResourceId,
    pub placement: Placement,
    /// Where the instance is, for messages: a file's path, or words such as "the database x".
    pub location: String,
    pub outputs: Values,
    /// The tenant whose id is in the instance's name, if there is one.
    pub named_after: Option<TenantId>,
}

/// Whether the application may write to an instance after its witness record is updated.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteAccess {
    Block,
    Allow,
    Unchanged,
}

/// A database engine, configured for one resource.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    type Session: Session;

    async fn connect(&self) -> Result<Self::Session, Failure>;
}

/// A connection to the server, or the folder, that holds a resource's instances.
#[async_trait]
pub trait Session: Send {
    type Database: Database;

    /// Takes a lock on this tenant's resource, and holds it until the session ends.
    ///
    /// The outbox already runs a resource's jobs one at a time. This lock is for a worker that has
    /// lost its lease, but still has a statement running.
    async fn lock(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Fails if the registry gives applications a different address (a server or a path) for the
    /// instance than the config points to.
    ///
    /// If Tenantry worked on one copy while the application wrote to another, those writes would be
    /// lost.
    async fn require_registered_address(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Fails unless the copy at the config's address is known to have all of the data of the copy
    /// at the registered address. It changes nothing.
    async fn compare_addresses(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Blocks writes at the registered address, and compares the two copies again. Returns the
    /// outputs and secrets for the config's address.
    async fn switch_address(&mut self, instance: &Instance) -> Result<Report, Failure>;

    /// Creates the instance unless it exists, and returns its outputs and secrets.
    async fn create(&mut self, instance: &Instance) -> Result<Report, Failure>;

    /// Returns `None` if the instance is missing, or was never created far enough to hold data.
    async fn open(&mut self, instance: &Instance) -> Result<Option<Self::Database>, Failure>;

    /// Whether the instance is complete enough to use. For an instance that is being destroyed,
    /// whether any part of it is left.
    async fn exists(&mut self, instance: &Instance) -> Result<bool, Failure>;

    /// Destroys whatever exists of the instance. It never destroys what lacks our ownership marker.
    async fn destroy(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Lists every instance that this installation has created for the resource.
    async fn list(&mut self) -> Result<Vec<DiscoveredInstance>, Failure>;
}

/// An open instance.
///
/// If it was opened for a tenant's share of a pool, then the witness record, the write block and
/// `has_rows` are those of that share.
#[async_trait]
pub trait Database: Send + Sized {
    async fn read_witness(&mut self) -> Result<Option<Witness>, Failure>;

    /// Writes the witness record, and blocks or allows writes, in one transaction.
    ///
    /// Blocking waits for the application's transactions that have already written.
    async fn write_witness(
        &mut self,
        update: &WitnessUpdate,
        access: WriteAccess,
    ) -> Result<(), Failure>;

    /// Whether the application's writes are blocked.
    async fn is_blocked(&mut self) -> Result<bool, Failure>;

    /// Whether there is any tenant data. For a whole instance, that is any row in a table that is
    /// not one of the config's `shared_tables`.
    async fn has_rows(&mut self) -> Result<bool, Failure>;

    /// The tenants that have rows in the application's tables.
    async fn tenants_with_rows(&mut self) -> Result<BTreeSet<TenantId>, Failure>;

    /// The tenants of a pool that have a witness record or a write block.
    async fn tenants_with_record(&mut self) -> Result<BTreeSet<TenantId>, Failure>;

    /// The migrations that were applied, sorted by number.
    async fn applied_migrations(&mut self) -> Result<Vec<AppliedMigration>, Failure>;

    /// Applies the pending migrations.
    ///
    /// In a pool, the last migration fails and is not committed if it leaves an unprotected table
    /// that is not in `tolerated`.
    async fn migrate(
        &mut self,
        migrations: &Migrations,
        tolerated: &[String],
    ) -> Result<(), Failure>;

    /// The tables that have no `tenant_id`, and are not listed in `shared_tables`.
    async fn unprotected_tables(&mut self) -> Result<Vec<UnprotectedTable>, Failure>;

    /// The reasons why the tenant's rows cannot safely move from here to the placement `to`.
    async fn move_obstacles(
        &mut self,
        tenant: TenantId,
        to: Placement,
    ) -> Result<Vec<String>, Failure>;

    /// The conflicts between the tenant's rows here and the rows of `pool`, such as unique keys
    /// that another tenant already has.
    async fn conflicts_with_pool(
        &mut self,
        tenant: TenantId,
        pool: &mut Self,
    ) -> Result<Vec<String>, Failure>;

    /// Replaces the tenant's rows with those of `source`, verifies them, writes the witness record
    /// and allows writes, all in one transaction. Writes to `source` must already be blocked.
    async fn copy_from(
        &mut self,
        source: &mut Self,
        tenant: TenantId,
        update: &WitnessUpdate,
    ) -> Result<(), Failure>;

    /// The reasons why deleting a tenant's rows from this pool might miss some of them.
    async fn erasure_obstacles(&mut self) -> Result<Vec<String>, Failure>;

    /// Deletes the tenant's rows from a pool, and checks that none is left.
    async fn delete_rows(&mut self, tenant: TenantId) -> Result<(), Failure>;

    async fn close(self) -> Result<(), Failure>;
}
