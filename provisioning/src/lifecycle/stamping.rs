//! Records in a tenant's databases that the tenant has switched tier, or that its offboarding has
//! begun or was cancelled.
//!
//! Each database keeps a witness record about itself, with a random id (a stamp) that the registry
//! also stores. Operations renew the stamp. The three events above run no operation on a database
//! that stays in use, so this module renews the stamp for them. Otherwise a registry that is
//! restored from before the event would look up to date, and could go on to destroy live data.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::drivers::{TenantInfo, WitnessState};
use crate::registry::store;
use crate::{Provisioning, Resource, ResourceId, Role};

/// How long a request spends on writing stamps. The jobs write any that are left.
const INLINE_WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// The job that writes a new stamp into one database's witness record.
///
/// It has no ordering key, so it does not delay the resource's operations while it retries against
/// a server that is down.
#[derive(Serialize, Deserialize)]
pub struct WriteStamp {
    resource: ResourceId,
    tenant: TenantId,
    stamp: Uuid,
}

impl Job for WriteStamp {
    const KIND: &'static str = "resource.stamp";

    fn lane(&self) -> Lane {
        Lane::Resources
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

/// Makes `row` expect a new stamp, and queues the job that writes it. The caller saves `row`.
pub async fn request(tx: &mut Tx, row: &mut Resource) -> Result<()> {
    let Some(tenant) = row.tenant_id else { return Ok(()) };
    if !row.has_witness() || !row.is_usable() {
        return Ok(());
    }
    let stamp = Uuid::new_v4();
    row.stamps.expect(stamp);
    tx.enqueue(&WriteStamp { resource: row.id, tenant, stamp }).await
}

/// Runs a [`WriteStamp`] job.
pub async fn run(provisioning: Provisioning, job: WriteStamp, _: Lease) -> Result<(), Failure> {
    match provisioning.write_stamp(&job).await {
        // The database is missing, or disagrees with the registry. `reconcile` reports both.
        Err(failure) if failure.is_permanent() => {
            tracing::warn!(%failure, resource = %job.resource, "cannot write a witness record");
            Ok(())
        }
        result => result,
    }
}

impl Provisioning {
    /// Queues a new stamp for each database that the tenant uses.
    pub async fn request_stamps(&self, tx: &mut Tx, tenant: TenantId) -> Result<()> {
        for mut row in store::of_tenant(tx, tenant).await? {
            if row.role == Role::Current {
                request(tx, &mut row).await?;
                store::save(tx, &row).await?;
            }
        }
        Ok(())
    }

    /// Tries to write the tenant's queued stamps now, without waiting for their jobs.
    ///
    /// A request calls this before it responds. The jobs are in Tenantry's own database, so they
    /// would be lost if that database were lost just after the response.
    pub async fn write_stamps(&self, tenant: TenantId) {
        let write_all = async {
            for row in store::of_tenant(&self.cx.db, tenant).await? {
                if let Some(stamp) = row.stamps.pending() {
                    self.write_stamp(&WriteStamp { resource: row.id, tenant, stamp }).await?;
                }
            }
            Ok::<(), Failure>(())
        };
        if let Ok(Err(failure)) = tokio::time::timeout(INLINE_WRITE_TIMEOUT, write_all).await {
            tracing::debug!(%failure, "a job will write the witness record");
        }
    }

    async fn write_stamp(&self, job: &WriteStamp) -> Result<(), Failure> {
        let db = &self.cx.db;
        // If the row expects a newer stamp by now, that stamp's writer replaces this job.
        let is_due =
            |row: &Resource| row.role == Role::Current && row.stamps.pending() == Some(job.stamp);
        let Some(row) = store::find(db, job.resource).await?.filter(is_due) else { return Ok(()) };
        if row.operation_stamp().is_some() {
            let wait = Retry::Waiting(Duration::from_secs(1));
            return Err(Failure::new("an earlier operation has yet to write its record", wait));
        }

        let tenant = tenants::find(db, job.tenant).await?;
        let is_offboarding = tenant.status == tenants::Status::Offboarding;
        let state = if is_offboarding { WitnessState::Offboarding } else { WitnessState::Live };
        let tenant =
            TenantInfo { id: tenant.id, slug: tenant.slug, name: tenant.name, tier: tenant.tier };
        let instance = self.load_instance(&row).await?;
        let database = self.database_of(&row)?;
        database.write_stamp(&instance, &tenant, state, job.stamp, self.cx.now()).await?;

        let mut tx = db.begin().await?;
        if let Some(mut row) = store::lock_with_tenant(&mut tx, &row).await? {
            row.stamps.confirm(job.stamp);
            store::save(&mut tx, &row).await?;
        }
        tx.commit().await?;
        Ok(())
    }
}
