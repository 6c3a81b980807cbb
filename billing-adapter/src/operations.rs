//! Opening, reading and cancelling billing accounts. Each is safe to repeat.

use foundation::db::Tx;
use foundation::{Actor, Email, Result, TenantId};
use tenants::{Tenant, Tier};

use crate::events::{AccountCancelled, AccountOpened};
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
        if store::cancel(tx, tenant_id).await? {
            tx.record(&Actor::System, AccountCancelled { tenant_id }).await?;
        }
        Ok(())
    }

    pub async fn find(&self, actor: &Actor, tenant: TenantId) -> Result<Option<BillingAccount>> {
        actor.require_admin_of(tenant)?;
        Ok(store::find_many(&self.cx.db, &[tenant]).await?.pop())
    }
}
