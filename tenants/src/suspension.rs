//! Suspension: no workflow, so it always works at once.

use foundation::db::Tx;
use foundation::{Actor, Error, Result, TenantId};

use crate::events::{TenantResumed, TenantSuspended};
use crate::{Status, Suspension, Tenant, Tenants, store};

impl Tenants {
    /// Stops the tenant's tokens from being issued or accepted. One that is onboarding will start
    /// suspended.
    pub async fn suspend(&self, actor: &Actor, id: TenantId) -> Result<Tenant> {
        actor.require_operator_of(id)?;
        let mut tx = self.cx.db.begin().await?;
        let mut tenant = store::lock(&mut tx, id).await?;
        tenant.suspend(&mut tx, actor, Suspension::Admin).await?;
        tx.commit().await.map(|()| tenant)
    }
}

impl Tenant {
    /// The status of a tenant that is past its onboarding and not leaving.
    pub fn working_status(&self) -> Status {
        if self.suspensions.is_empty() { Status::Active } else { Status::Suspended }
    }

    pub async fn suspend(&mut self, tx: &mut Tx, actor: &Actor, reason: Suspension) -> Result<()> {
        self.require_not_deleted()?;
        if self.suspensions.contains(&reason) {
            return Ok(());
        }
        self.suspensions.push(reason);
        self.save_suspensions(tx).await?;
        tx.record(actor, TenantSuspended { tenant_id: self.id, reason }).await
    }

    /// Lifts the suspensions for these reasons. Any other stays.
    pub async fn resume(
        &mut self,
        tx: &mut Tx,
        actor: &Actor,
        reasons: &[Suspension],
    ) -> Result<()> {
        self.require_not_deleted()?;
        if self.suspensions.extract_if(.., |reason| reasons.contains(reason)).count() == 0 {
            return Ok(());
        }
        self.save_suspensions(tx).await?;
        if self.suspensions.is_empty() {
            tx.record(actor, TenantResumed { tenant_id: self.id }).await?;
        }
        Ok(())
    }

    pub fn require_not_deleted(&self) -> Result<()> {
        match self.status {
            Status::Deleted => Err(Error::conflict("tenant_deleted", "The tenant is deleted.")),
            _ => Ok(()),
        }
    }

    async fn save_suspensions(&mut self, tx: &mut Tx) -> Result<()> {
        if matches!(self.status, Status::Active | Status::Suspended) {
            self.status = self.working_status();
        }
        store::save(tx, self).await
    }
}
