//! The record in which an instance says whose it is and what last touched it.

use chrono::TimeDelta;
use foundation::outbox::Failure;
use foundation::{DateTime, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Database;
use crate::drivers::sql::literal;
use crate::drivers::{Call, Instance, TenantFacts};
use crate::{ResourceId, RetentionReason};

text_enum! {
    WitnessState {
        /// A tier change has made or reopened it, and has not put it into use yet.
        Incoming = "incoming",
        /// A move has blocked its writes, and is copying it.
        Leaving = "leaving",
        /// A move has filled it and verified the copy.
        Filled = "filled",
        Live = "live",
        /// It is the live copy of a tenant whose offboarding has begun.
        Offboarding = "offboarding",
        /// The tenant's rows were deleted from the pool.
        Erased = "erased",
        // It is retained, for the `RetentionReason` of the same name.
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

/// It is stored as JSON in tenants' databases, so its fields keep their names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Witness {
    pub resource_id: ResourceId,
    pub tenant_id: Option<TenantId>,
    pub tenant_slug: Option<String>,
    pub tier: Option<String>,
    pub state: WitnessState,
    /// The id of the operation that wrote it.
    pub stamp: Uuid,
    /// Later than that of the record before, even if the nodes' clocks differ.
    pub written_at: DateTime,
}

impl Witness {
    pub fn parse(json: &str) -> Result<Self, Failure> {
        serde_json::from_str(json)
            .map_err(|error| Failure::permanent(format!("its witness record is damaged: {error}")))
    }

    /// What it says, as the end of a sentence about the instance.
    pub fn testimony(&self) -> String {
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

/// A witness record that is to be written, unless another was written since `replaces` was read.
pub struct Entry {
    pub witness: Witness,
    pub replaces: Option<Uuid>,
}

impl Entry {
    pub fn new(
        instance: &Instance,
        tenant: Option<&TenantFacts>,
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
        if state == WitnessState::Erased {
            witness.tenant_slug = None;
        }
        Self { witness, replaces: previous.map(|previous| previous.stamp) }
    }

    /// The record that `call` leaves in its target.
    pub fn of_call(call: &Call<'_>, previous: Option<&Witness>, state: WitnessState) -> Self {
        Self::new(&call.target, call.tenant.as_ref(), previous, state, call.stamp, call.now)
    }

    /// The statement that writes it into `table`. It must change exactly one row.
    pub fn upsert(&self, table: &str, sharer: Option<TenantId>) -> Result<String, Failure> {
        let record = literal(&serde_json::to_string(&self.witness).map_err(Failure::permanent)?);
        let replaces = self.replaces.map(|stamp| stamp.to_string()).unwrap_or_default();
        Ok(format!(
            "INSERT INTO {table} AS old (tenant, stamp, record) VALUES ('{}', '{}', {record})
             ON CONFLICT (tenant) DO UPDATE SET stamp = excluded.stamp, record = excluded.record
             WHERE old.stamp = '{replaces}'",
            Self::key(sharer),
            self.witness.stamp,
        ))
    }

    /// The key of a share's record, or of the record of a whole instance.
    pub fn key(sharer: Option<TenantId>) -> String {
        sharer.map_or("*".to_owned(), |tenant| tenant.to_string())
    }

    pub fn require_written(rows: u64) -> Result<(), Failure> {
        if rows == 1 {
            return Ok(());
        }
        Err(Failure::transient("another operation wrote its witness record at the same time"))
    }
}

/// What an instance says of itself.
#[derive(Clone, Debug)]
pub struct Observation {
    pub witness: Option<Witness>,
    pub is_blocked: bool,
    /// False only if it was found to be empty. Rows are looked for only where the witness record
    /// leaves a doubt, because that can mean reading a whole pool.
    pub may_have_rows: bool,
    pub version: String,
}

impl Observation {
    pub async fn of(db: &mut impl Database, instance: &Instance) -> Result<Self, Failure> {
        let witness = db.witness().await?;
        let is_blocked = db.is_blocked().await?;
        let is_new = instance.version.is_none();
        let may_have_rows = match witness.as_ref().map(|witness| witness.state) {
            None if is_blocked || is_new => db.has_rows().await?,
            Some(WitnessState::Incoming) => db.has_rows().await?,
            Some(WitnessState::Erased) => is_new && db.has_rows().await?,
            _ => true,
        };
        let applied = db.applied().await?;
        let version = applied.last().map_or(0, |(number, _)| *number).to_string();
        Ok(Self { witness, is_blocked, may_have_rows, version })
    }

    pub fn state(&self) -> Option<WitnessState> {
        self.witness.as_ref().map(|witness| witness.state)
    }

    pub fn stamp(&self) -> Option<Uuid> {
        self.witness.as_ref().map(|witness| witness.stamp)
    }

    /// Whether it is empty and was never the tenant's live copy, or no longer is.
    pub fn is_vacant(&self) -> bool {
        let is_unused =
            matches!(self.state(), None | Some(WitnessState::Incoming | WitnessState::Erased));
        is_unused && !self.may_have_rows
    }

    /// Whether the registry knows of everything that has touched the instance.
    pub fn agrees_with(&self, instance: &Instance) -> bool {
        let is_expected = instance.stamps.accepts(self.stamp());
        if instance.sharer().is_some() && instance.version.is_none() {
            // A new share may take over what an earlier one left, if that is nothing.
            return self.is_vacant() || (is_expected && self.witness.is_some());
        }
        is_expected || (instance.is_leaving && self.state() == Some(WitnessState::Erased))
    }

    /// What it says, as the end of a sentence about the instance.
    pub fn testimony(&self) -> String {
        match &self.witness {
            Some(witness) => witness.testimony(),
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
        Err(self.disagreement(instance))
    }

    pub fn disagreement(&self, instance: &Instance) -> Failure {
        if instance.version.is_none() && instance.sharer().is_some() && self.witness.is_none() {
            return Failure::permanent(
                "the pool already holds rows of this tenant that the registry does not know, and \
                 they would be overwritten; run `tenantry reconcile` to see what to do",
            );
        }
        Failure::permanent(format!(
            "the registry disagrees with the {}, which {}; one of the two may come from an old \
             backup, so nothing was changed; run `tenantry reconcile` to see what to do",
            instance.placement,
            self.testimony()
        ))
    }
}
