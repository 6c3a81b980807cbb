//! What a database engine must provide. None of it decides whether a change is safe.

use std::collections::BTreeSet;

use async_trait::async_trait;
use foundation::TenantId;
use foundation::outbox::Failure;
use tenants::Placement;

use super::{Entry, Unprotected, Witness};
use crate::drivers::migrations::Migrations;
use crate::drivers::{Instance, Report};
use crate::{ResourceId, Values};

/// An instance that carries this installation's mark, whether or not the registry knows it.
pub struct Found {
    pub id: ResourceId,
    pub placement: Placement,
    /// Where it is, in words or as a path.
    pub location: String,
    pub outputs: Values,
    /// The tenant that its name points to, if it does.
    pub named_after: Option<TenantId>,
}

/// What becomes of the application's writes.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    Block,
    Allow,
    Unchanged,
}

#[async_trait]
pub trait Backend: Send + Sync + 'static {
    type Session: Session;

    async fn connect(&self) -> Result<Self::Session, Failure>;
}

/// The server or the folder that holds a resource's instances.
#[async_trait]
pub trait Session: Send {
    type Database: Database;

    /// Waits for other work on this tenant's resource, and keeps it out until the session ends. A
    /// worker that lost its lease may still have a statement running.
    async fn lock(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Fails if the registry hands out another address for the instance than the config leads to.
    /// Working on one copy while the application writes to another would lose those writes.
    async fn require_registered_address(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Fails unless the copy that the config leads to is known to have all that the registered one
    /// has. It changes nothing.
    async fn compare_addresses(&mut self, instance: &Instance) -> Result<(), Failure>;

    /// Blocks writes to the registered copy, compares the two again, and gives the outputs and
    /// secrets for the address that the config leads to.
    async fn follow_address(&mut self, instance: &Instance) -> Result<Report, Failure>;

    /// Makes the instance unless it exists, and gives its outputs and secrets.
    async fn create(&mut self, instance: &Instance) -> Result<Report, Failure>;

    /// `None` if the instance is missing, or was never made far enough to hold data.
    async fn open(&mut self, instance: &Instance) -> Result<Option<Self::Database>, Failure>;

    /// Whether it can be used or, for one that is being torn down, whether any part of it is left.
    async fn exists(&mut self, instance: &Instance) -> Result<bool, Failure>;

    async fn destroy(&mut self, instance: &Instance) -> Result<(), Failure>;

    async fn list(&mut self) -> Result<Vec<Found>, Failure>;
}

/// An open instance. If it was opened for a tenant's share, the methods concern that share alone.
#[async_trait]
pub trait Database: Send + Sized {
    async fn witness(&mut self) -> Result<Option<Witness>, Failure>;

    /// Writes the record and blocks or allows writes, in one transaction. Blocking waits for the
    /// transactions that have already written.
    async fn record(&mut self, entry: &Entry, writes: Writes) -> Result<(), Failure>;

    async fn is_blocked(&mut self) -> Result<bool, Failure>;

    /// For a whole instance, any row counts that is not in a shared table.
    async fn has_rows(&mut self) -> Result<bool, Failure>;

    /// The tenants that have rows here.
    async fn tenants_with_rows(&mut self) -> Result<BTreeSet<TenantId>, Failure>;

    /// The tenants of a pool that have a witness record or a write block.
    async fn tenants_on_record(&mut self) -> Result<BTreeSet<TenantId>, Failure>;

    /// The number and checksum of each migration that was applied.
    async fn applied(&mut self) -> Result<Vec<(i64, String)>, Failure>;

    /// In a pool, it fails if the last migration leaves an unprotected table that is not in
    /// `tolerated`, and does not commit that migration.
    async fn migrate(
        &mut self,
        migrations: &Migrations,
        tolerated: &[String],
    ) -> Result<(), Failure>;

    async fn unprotected_tables(&mut self) -> Result<Vec<Unprotected>, Failure>;

    /// Why the tenant's rows cannot safely go from here to that placement.
    async fn move_obstacles(
        &mut self,
        tenant: TenantId,
        to: Placement,
    ) -> Result<Vec<String>, Failure>;

    /// What the pool's own rows put in the way, such as unique keys that other tenants have.
    async fn obstacles_in_pool(
        &mut self,
        tenant: TenantId,
        pool: &mut Self,
    ) -> Result<Vec<String>, Failure>;

    /// Replaces the tenant's rows with those of `source`, verifies them, writes the record and
    /// allows writes, all in one transaction. The source's writes must be blocked.
    async fn copy_from(
        &mut self,
        source: &mut Self,
        tenant: TenantId,
        entry: &Entry,
    ) -> Result<(), Failure>;

    /// Why deleting the share's rows might leave some of them behind.
    async fn erasure_obstacles(&mut self) -> Result<Vec<String>, Failure>;

    async fn delete_rows(&mut self, tenant: TenantId) -> Result<(), Failure>;

    async fn close(self) -> Result<(), Failure>;
}
