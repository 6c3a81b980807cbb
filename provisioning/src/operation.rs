//! The job that runs a driver for one resource and stores the result.

use foundation::db::{Json, Tx};
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::{Actor, Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::drivers::{Made, Target};
use crate::events::{Change, ResourceChanged};
use crate::{Action, Provisioning, Resource, ResourceId, store};

/// A transient failure becomes an admin's business after about four minutes.
const MAX_ATTEMPTS: i32 = 9;

#[derive(Serialize, Deserialize)]
pub struct Operate {
    resource: ResourceId,
    tenant: Option<TenantId>,
    operation: Uuid,
}

impl Job for Operate {
    const KIND: &'static str = "resource.operate";

    fn lane(&self) -> Lane {
        if self.tenant.is_some() { Lane::Resources } else { Lane::Pools }
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }

    /// This is the lock on a resource: its operations run one at a time.
    fn ordering_key(&self) -> Option<String> {
        Some(self.resource.to_string())
    }
}

/// Saves `row` with `action` under way.
pub async fn start(tx: &mut Tx, row: &mut Resource, action: Action) -> Result<()> {
    let operation = row.begin(action, tx.now());
    store::save(tx, row).await?;
    tx.enqueue_urgently(&Operate { resource: row.id, tenant: row.tenant_id, operation }).await
}

pub async fn run(provisioning: Provisioning, job: Operate, lease: Lease) -> Result<(), Failure> {
    let db = &provisioning.cx.db;
    let is_current = |row: &Resource| row.operation == Some(job.operation);
    let Some(row) = store::find(db, job.resource).await?.filter(is_current) else { return Ok(()) };
    let outcome = provisioning.drive(&row).await;

    let mut tx = db.begin().await?;
    if let Some(tenant) = job.tenant {
        tenants::lock(&mut tx, tenant).await?;
    }
    let Some(mut row) = store::lock(&mut tx, job.resource).await?.filter(is_current) else {
        return Ok(());
    };
    row.attempts += 1;
    let retry =
        outcome.as_ref().err().filter(|f| !f.is_permanent() && lease.attempt < MAX_ATTEMPTS);
    let retry = retry.cloned();
    let change = match outcome {
        Ok(None) => Change::Removed,
        Ok(Some(made)) => {
            (row.version, row.outputs) = (Some(made.version), Json(made.outputs));
            row.end(None, tx.now());
            Change::Ready
        }
        Err(failure) if retry.is_some() => {
            row.error = Some(failure.cause);
            Change::Retrying
        }
        Err(failure) => {
            row.end(Some(failure.cause), tx.now());
            Change::Failed
        }
    };
    publish(&mut tx, &row, change).await?;
    match retry {
        Some(_) => lease.fence(&mut tx).await?,
        None => lease.finish(&mut tx).await?,
    }
    tx.commit().await?;
    retry.map_or(Ok(()), Err)
}

async fn publish(tx: &mut Tx, row: &Resource, change: Change) -> Result<()> {
    match change {
        Change::Removed => store::delete(tx, row.id).await?,
        _ => store::save(tx, row).await?,
    }
    tx.record(&Actor::System, ResourceChanged::new(change, row)).await?;
    if row.tenant_id.is_none() {
        for tenant in store::tenants_waiting_for_pool(tx, &row.name).await? {
            tx.record(&Actor::System, ResourceChanged::to_waiting(tenant, row)).await?;
        }
    }
    Ok(())
}

impl Provisioning {
    /// Gives what now exists, or `None` once it is gone.
    async fn drive(&self, row: &Resource) -> Result<Option<Made>, Failure> {
        // Another node may have the config that this one lacks.
        let driver = &self.definition(&row.name).map_err(Failure::transient)?.driver;
        let pool = if row.is_share() { store::pool(&self.cx.db, &row.name).await? } else { None };
        let target = Target { resource: row, pool: pool.as_ref() };
        match row.action {
            Action::Provision | Action::Update => driver.provision(&target).await.map(Some),
            Action::Deprovision => driver.deprovision(&target).await.map(|()| None),
        }
    }
}
