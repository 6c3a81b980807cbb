//! Suspends and resumes tenants.
//!
//! A suspension is a single update and not a workflow, so it takes effect at once, even while a
//! workflow is running. A tenant can be suspended for several reasons at the same time, and
//! becomes active again only when all of them have been lifted.

use foundation::db::Tx;
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId};

use crate::events::{TenantResumed, TenantSuspended};
use crate::{Status, Suspension, Tenant, Tenants, store};

impl Tenants {
    /// Stops the tenant's tokens from being issued or accepted. A tenant that is still onboarding
    /// will be suspended when its onboarding ends.
    pub async fn suspend(&self, actor: &Actor, id: TenantId) -> Result<Tenant> {
        actor.require(Permission::SuspendTenant, id)?;
        let mut tx = self.cx.db.begin().await?;
        let mut tenant = store::lock(&mut tx, id).await?;
        tenant.suspend(&mut tx, actor, Suspension::Admin).await?;
        tx.commit().await?;
        Ok(tenant)
    }
}

impl Tenant {
    /// The status that the tenant has whenever it is not onboarding, offboarding or deleted.
    pub fn active_or_suspended(&self) -> Status {
        if self.suspensions.is_empty() { Status::Active } else { Status::Suspended }
    }

    /// Adds a reason for suspension. The caller must hold the tenant's lock.
    pub async fn suspend(&mut self, tx: &mut Tx, actor: &Actor, reason: Suspension) -> Result<()> {
        self.require_not_deleted()?;
        if self.suspensions.contains(&reason) {
            return Ok(());
        }
        self.suspensions.push(reason);
        self.save_suspensions(tx).await?;
        tx.record(actor, TenantSuspended { tenant_id: self.id, reason }).await
    }

    /// Lifts the suspensions that have these reasons. The tenant stays suspended if another reason
    /// remains.
    pub async fn resume(
        &mut self,
        tx: &mut Tx,
        actor: &Actor,
        reasons: &[Suspension],
    ) -> Result<()> {
        self.require_not_deleted()?;
        if !self.suspensions.iter().any(|reason| reasons.contains(reason)) {
            return Ok(());
        }
        self.suspensions.retain(|reason| !reasons.contains(reason));
        self.save_suspensions(tx).await?;
        if self.suspensions.is_empty() {
            tx.record(actor, TenantResumed { tenant_id: self.id }).await?;
        }
        Ok(())
    }

    pub fn require_not_deleted(&self) -> Result<()> {
        match self.status {
            Status::Deleted => {
                Err(Error::with_code(ErrorCode::TenantDeleted, "The tenant is deleted."))
            }
            _ => Ok(()),
        }
    }

    async fn save_suspensions(&mut self, tx: &mut Tx) -> Result<()> {
        if matches!(self.status, Status::Active | Status::Suspended) {
            self.status = self.active_or_suspended();
        }
        store::save(tx, self).await
    }
}
