//! Notes in a tenant's databases that its tier has switched, or that its offboarding has begun or
//! was cancelled.
//!
//! None of these changes a database otherwise. Without the note, a registry restored from before
//! the event would look up to date, and could go on to destroy what is live.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::drivers::{TenantFacts, WitnessState};
use crate::{Provisioning, Resource, ResourceId, Role, store};

/// How long a request waits for the notes. The jobs write whatever it has not.
const WRITE_WITHIN: Duration = Duration::from_secs(5);

/// It has no ordering key: while it waits for a server that is down, it must hold nothing up.
#[derive(Serialize, Deserialize)]
pub struct Stamp {
    resource: ResourceId,
    tenant: TenantId,
    stamp: Uuid,
}

impl Job for Stamp {
    const KIND: &'static str = "resource.stamp";

    fn lane(&self) -> Lane {
        Lane::Resources
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

/// Queues the note for `row`, which the caller must save.
pub async fn request(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    let Some(tenant) = row.tenant_id.filter(|_| row.has_witness() && row.is_usable()) else {
        return Ok(());
    };
    let stamp = Uuid::new_v4();
    row.stamps.expect(stamp);
    tx.enqueue(&Stamp { resource: row.id, tenant, stamp }).await
}

pub async fn run(provisioning: Provisioning, job: Stamp, _: Lease) -> Result<(), Failure> {
    match provisioning.write_stamp(&job).await {
        // The instance is missing or disagrees, which `reconcile` reports.
        Err(failure) if failure.is_permanent() => {
            tracing::warn!(%failure, resource = %job.resource, "cannot write a witness record");
            Ok(())
        }
        outcome => outcome,
    }
}

impl Provisioning {
    /// Queues the note for each of the tenant's databases.
    pub async fn request_stamps(&self, tx: &mut Tx, tenant: TenantId) -> Result<()> {
        for mut row in store::of_tenant(tx, tenant).await? {
            if row.role == Role::Current {
                request(tx, &mut row).await?;
                store::save(tx, &row).await?;
            }
        }
        Ok(())
    }

    /// Writes the queued notes before a request returns, so that a crash right after it cannot
    /// lose them along with our own database.
    pub async fn write_stamps(&self, tenant: TenantId) {
        let writing = async {
            for row in store::of_tenant(&self.cx.db, tenant).await? {
                if let Some(stamp) = row.stamps.pending() {
                    self.write_stamp(&Stamp { resource: row.id, tenant, stamp }).await?;
                }
            }
            Ok::<(), Failure>(())
        };
        if let Ok(Err(failure)) = tokio::time::timeout(WRITE_WITHIN, writing).await {
            tracing::debug!(%failure, "a job will write the witness record");
        }
    }

    async fn write_stamp(&self, job: &Stamp) -> Result<(), Failure> {
        let db = &self.cx.db;
        // A later operation writes a record of its own.
        let is_due =
            |row: &Resource| row.role == Role::Current && row.stamps.pending() == Some(job.stamp);
        let Some(row) = store::find(db, job.resource).await?.filter(is_due) else { return Ok(()) };
        if row.pending_stamp().is_some() {
            let wait = Retry::Waiting(Duration::from_secs(1));
            return Err(Failure::new("an earlier operation has yet to write its record", wait));
        }
        let tenant = tenants::find(db, job.tenant).await?;
        let is_offboarding = tenant.status == tenants::Status::Offboarding;
        let state = if is_offboarding { WitnessState::Offboarding } else { WitnessState::Live };
        let facts =
            TenantFacts { id: tenant.id, slug: tenant.slug, name: tenant.name, tier: tenant.tier };
        let instance = self.instance(&row).await?;
        self.database_of(&row)?.stamp(&instance, &facts, state, job.stamp, self.cx.now()).await?;

        let mut tx = db.begin().await?;
        if let Some(mut row) = store::lock_with_tenant(&mut tx, &row).await? {
            row.stamps.confirm(job.stamp);
            store::save(&mut tx, &row).await?;
        }
        Ok(tx.commit().await?)
    }
}
