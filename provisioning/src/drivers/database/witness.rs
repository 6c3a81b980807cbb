//! The witness record: a record inside each tenant's database that says whose the database is, and
//! which operation last changed it.
//!
//! The registry and a tenant's database are backed up separately, so either can be restored to an
//! earlier time than the other. A restored registry could then destroy a live copy that it believes
//! to be stale. The witness record is how Tenantry notices. It is stored in the table
//! `tenantry_witnesses`, with one row for a whole instance, or one row for each tenant in a pool.
//!
//! # Invariants
//!
//! **A known history means a known stamp.** A record's *stamp* is the random id of the operation
//! that wrote it. The registry stores each stamp before the operation begins (`registry::stamps`).
//! A registry from a backup lacks the later stamps. A database from a backup has a stamp that the
//! registry no longer accepts. Either way [`Observation::agrees_with`] is false, and no action
//! changes the instance until an operator runs `tenantry reconcile --update-registry`.
//!
//! **The record and the write block change together.** An engine updates both in one transaction,
//! and a move includes the copied rows in that transaction too. So a record never claims a change
//! that did not commit.
//!
//! **A record replaces only the record that its writer has read.** The write is a compare-and-swap
//! on the stamp. A worker that has lost its lease therefore cannot overwrite a later operation's
//! record.
//!
//! **Records can be ordered by time.** Each record's time is later than that of the record that it
//! replaces, even if the nodes' clocks differ, and a move gives its target the time of its source.
//! Reconciliation relies on this to find the copy that a tenant used last.
//!
//! A missing record is normal in three cases. A pool in use has no record of its own. A new tenant
//! joins a pool without writing one. And the instance may come from an older version without records.

use chrono::TimeDelta;
use foundation::outbox::Failure;
use foundation::{DateTime, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Database;
use crate::drivers::sql::literal;
use crate::drivers::{Call, Instance, TenantInfo};
use crate::{ResourceId, RetentionReason};

text_enum! {
    /// What the last operation made of an instance.
    WitnessState {
        /// A tier change has created or reopened the instance, but has not put it into use yet.
        Incoming = "incoming",
        /// A move has blocked the instance's writes, and is copying its rows elsewhere.
        Leaving = "leaving",
        /// A move has copied the tenant's rows into the instance, and has verified them.
        Filled = "filled",
        /// The instance is the copy that the application uses.
        Live = "live",
        /// The instance is the live copy of a tenant whose offboarding has begun.
        Offboarding = "offboarding",
        /// The tenant's rows were deleted from the pool.
        Erased = "erased",

        // In the remaining states the instance is retained: closed to writes, but kept with its
        // data. The `RetentionReason` of the same name says why.
        Moved = "moved",
        Removed = "removed",
        Orphaned = "orphaned",
        Disputed = "disputed",
        Unclaimed = "unclaimed",
    }
}

impl From<RetentionReason> for WitnessState {
    fn from(reason: RetentionReason) -> Self {
        match reason {
            RetentionReason::Moved => Self::Moved,
            RetentionReason::Removed => Self::Removed,
            RetentionReason::Orphaned => Self::Orphaned,
            RetentionReason::Disputed => Self::Disputed,
            RetentionReason::Unclaimed => Self::Unclaimed,
        }
    }
}

/// A witness record. It is stored as JSON in tenants' databases, so do not rename its fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Witness {
    pub resource_id: ResourceId,
    pub tenant_id: Option<TenantId>,
    pub tenant_slug: Option<String>,
    pub tier: Option<String>,
    pub state: WitnessState,
    /// The id of the operation that wrote this record.
    pub stamp: Uuid,
    /// Later than the time of the previous record, even if the nodes' clocks differ.
    pub written_at: DateTime,
}

impl Witness {
    pub fn parse(json: &str) -> Result<Self, Failure> {
        serde_json::from_str(json)
            .map_err(|error| Failure::permanent(format!("its witness record is damaged: {error}")))
    }

    /// The `tenant` column of the record: the tenant's id in a pool, or `*` for a whole instance.
    pub fn key(pool_tenant: Option<TenantId>) -> String {
        pool_tenant.map_or("*".to_owned(), |tenant| tenant.to_string())
    }

    /// Describes the record in words that complete the sentence "The instance ...".
    pub fn describe(&self) -> String {
        let time = self.written_at.format("%Y-%m-%d %H:%M:%S UTC");
        match self.state {
            WitnessState::Incoming => format!("was prepared by a tier change at {time}"),
            WitnessState::Leaving => format!("was closed to writes for a move at {time}"),
            WitnessState::Filled => format!("received the tenant's rows at {time}"),
            WitnessState::Live => format!("was the live copy at {time}"),
            WitnessState::Offboarding => format!("was in use until an offboarding began at {time}"),
            WitnessState::Erased => format!("was emptied and closed to writes at {time}"),
            WitnessState::Moved => format!("was left by a move and closed to writes at {time}"),
            state => format!("was closed to writes and retained as {state} at {time}"),
        }
    }
}

/// A new witness record, and the stamp of the record that it is allowed to replace.
pub struct WitnessUpdate {
    pub witness: Witness,
    /// `None` if the instance had no record when it was read.
    pub replaces: Option<Uuid>,
}

impl WitnessUpdate {
    /// Builds the record that follows `previous`.
    ///
    /// `tenant` is `None` if the registry does not have the instance's tenant. The new record then
    /// keeps what `previous` says about the tenant.
    pub fn new(
        instance: &Instance,
        tenant: Option<&TenantInfo>,
        previous: Option<&Witness>,
        state: WitnessState,
        stamp: Uuid,
        now: DateTime,
    ) -> Self {
        let mut witness = Witness {
            resource_id: instance.id,
            tenant_id: tenant.map(|tenant| tenant.id),
            tenant_slug: tenant.map(|tenant| tenant.slug.to_string()),
            tier: tenant.map(|tenant| tenant.tier.clone()),
            state,
            stamp,
            written_at: now,
        };
        if let Some(previous) = previous {
            witness.written_at = now.max(previous.written_at + TimeDelta::milliseconds(1));
            if tenant.is_none() {
                witness.tenant_id = previous.tenant_id;
                witness.tenant_slug.clone_from(&previous.tenant_slug);
                witness.tier.clone_from(&previous.tier);
            }
        }
        // This record outlives the tenant's rows, so it must not keep the customer's name.
        if state == WitnessState::Erased {
            witness.tenant_slug = None;
        }
        Self { witness, replaces: previous.map(|previous| previous.stamp) }
    }

    /// Builds the record that `call` writes into its target.
    pub fn for_target(call: &Call<'_>, previous: Option<&Witness>, state: WitnessState) -> Self {
        Self::new(&call.target, call.tenant.as_ref(), previous, state, call.stamp, call.now)
    }

    /// The statement that writes the record into `table`. Pass the number of rows that it changed
    /// to [`Self::require_written`].
    pub fn upsert_sql(
        &self,
        table: &str,
        pool_tenant: Option<TenantId>,
    ) -> Result<String, Failure> {
        let record = literal(&serde_json::to_string(&self.witness).map_err(Failure::permanent)?);
        let replaces = self.replaces.map(|stamp| stamp.to_string()).unwrap_or_default();
        Ok(format!(
            "INSERT INTO {table} AS old (tenant, stamp, record) VALUES ('{}', '{}', {record})
             ON CONFLICT (tenant) DO UPDATE SET stamp = excluded.stamp, record = excluded.record
             WHERE old.stamp = '{replaces}'",
            Witness::key(pool_tenant),
            self.witness.stamp,
        ))
    }

    /// Fails if the statement changed no row, which means that the stamp has changed meanwhile.
    pub fn require_written(rows_affected: u64) -> Result<(), Failure> {
        if rows_affected == 1 {
            return Ok(());
        }
        Err(Failure::transient("another operation wrote its witness record at the same time"))
    }
}

/// The state of an instance, as read from the instance itself instead of from the registry.
#[derive(Clone, Debug)]
pub struct Observation {
    pub witness: Option<Witness>,
    /// Whether the application's writes are blocked.
    pub is_blocked: bool,
    /// False only if the instance was checked and has no tenant data. The check can read a whole
    /// pool, so it runs only in the states where the answer changes a decision.
    pub may_have_rows: bool,
    /// The number of the last migration that was applied.
    pub version: String,
}

impl Observation {
    pub async fn read(db: &mut impl Database, instance: &Instance) -> Result<Self, Failure> {
        let witness = db.read_witness().await?;
        let is_blocked = db.is_blocked().await?;

        let is_new_to_registry = instance.version.is_none();
        let may_have_rows = match witness.as_ref().map(|witness| witness.state) {
            None if is_blocked || is_new_to_registry => db.has_rows().await?,
            Some(WitnessState::Incoming) => db.has_rows().await?,
            Some(WitnessState::Erased) => is_new_to_registry && db.has_rows().await?,
            _ => true,
        };

        let applied = db.applied_migrations().await?;
        let version = applied.last().map_or(0, |migration| migration.number).to_string();
        Ok(Self { witness, is_blocked, may_have_rows, version })
    }

    pub fn state(&self) -> Option<WitnessState> {
        self.witness.as_ref().map(|witness| witness.state)
    }

    pub fn stamp(&self) -> Option<Uuid> {
        self.witness.as_ref().map(|witness| witness.stamp)
    }

    /// Whether the instance is empty, and has no record of being in use or of being retained.
    pub fn is_vacant(&self) -> bool {
        let is_unused =
            matches!(self.state(), None | Some(WitnessState::Incoming | WitnessState::Erased));
        is_unused && !self.may_have_rows
    }

    /// Whether the registry knows every operation that has changed the instance.
    pub fn agrees_with(&self, instance: &Instance) -> bool {
        let has_expected_stamp = instance.stamps.accepts(self.stamp());
        if is_new_share(instance) {
            // The tenant may have been in this pool before, under another registry row. The new
            // share may take that place if it is empty. Otherwise the record must be its own.
            return self.is_vacant() || (has_expected_stamp && self.witness.is_some());
        }
        // Deleting rows that are already deleted is harmless, whichever operation deleted them.
        let is_already_erased =
            instance.is_deprovisioning && self.state() == Some(WitnessState::Erased);
        has_expected_stamp || is_already_erased
    }

    /// Describes the observation in words that complete the sentence "The instance ...".
    pub fn describe(&self) -> String {
        match &self.witness {
            Some(witness) => witness.describe(),
            None if self.is_blocked && !self.may_have_rows => {
                "is empty and closed to writes".to_owned()
            }
            None if self.is_blocked => "is closed to writes".to_owned(),
            None => "has no record of its last use".to_owned(),
        }
    }

    pub fn require_agreement(&self, instance: &Instance) -> Result<(), Failure> {
        if self.agrees_with(instance) {
            return Ok(());
        }
        Err(self.disagreement_error(instance))
    }

    /// The error that stops work on an instance that disagrees with the registry.
    pub fn disagreement_error(&self, instance: &Instance) -> Failure {
        if is_new_share(instance) && self.witness.is_none() {
            return Failure::permanent(
                "the pool already holds rows of this tenant that the registry does not know, and \
                 they would be overwritten; run `tenantry reconcile` to see what to do",
            );
        }
        Failure::permanent(format!(
            "the registry disagrees with the {}, which {}; one of the two may come from an old \
             backup, so nothing was changed; run `tenantry reconcile` to see what to do",
            instance.placement,
            self.describe()
        ))
    }
}

/// Whether `instance` is a tenant's share of a pool that the tenant has not joined yet.
fn is_new_share(instance: &Instance) -> bool {
    instance.pool_tenant().is_some() && instance.version.is_none()
}
