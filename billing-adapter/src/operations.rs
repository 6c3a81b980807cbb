//! Opening, reading and cancelling billing accounts. Each is safe to repeat.

use foundation::db::Tx;
use foundation::{Actor, Email, Result, TenantId};
use tenants::{Tenant, Tier};

use crate::events::{AccountCancelled, AccountOpened, AccountReopened};
use crate::{Billing, BillingAccount, SyncStatus, store};

impl Billing {
    pub async fn open(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        tier: &Tier,
        email: &Email,
    ) -> Result<()> {
        let now = tx.now();
        let account = BillingAccount {
            tenant_id: tenant.id,
            provider: self.provider,
            // The manual provider's books are this table.
            status: SyncStatus::Synced,
            tier: tenant.tier.clone(),
            price: tier.price.clone(),
            email: Some(email.clone()),
            trial_ends_at: tier.trial.map(|trial| now + trial.0),
            created_at: now,
            cancelled_at: None,
        };
        if store::insert(tx, &account).await? {
            let BillingAccount { tenant_id, tier, price, .. } = account;
            tx.record(&Actor::System, AccountOpened { tenant_id, tier, price }).await?;
        }
        Ok(())
    }

    pub async fn cancel(&self, tx: &mut Tx, tenant_id: TenantId) -> Result<()> {
        if store::set_cancelled(tx, tenant_id, true).await? {
            tx.record(&Actor::System, AccountCancelled { tenant_id }).await?;
        }
        Ok(())
    }

    pub async fn reopen(&self, tx: &mut Tx, tenant_id: TenantId) -> Result<()> {
        if store::set_cancelled(tx, tenant_id, false).await? {
            tx.record(&Actor::System, AccountReopened { tenant_id }).await?;
        }
        Ok(())
    }

    /// Bills the tenant for the tier that it is on now.
    pub async fn follow(&self, tx: &mut Tx, tenant: &Tenant, tier: &Tier) -> Result<()> {
        store::set_plan(tx, tenant.id, &tenant.tier, &tier.price).await
    }

    /// Forgets the address that invoices went to.
    pub async fn erase(&self, tx: &mut Tx, tenant: TenantId) -> Result<()> {
        store::erase(tx, tenant).await
    }

    pub async fn find(&self, actor: &Actor, tenant: TenantId) -> Result<Option<BillingAccount>> {
        actor.require_admin_of(tenant)?;
        Ok(store::find_many(&self.cx.db, &[tenant]).await?.pop())
    }
}
