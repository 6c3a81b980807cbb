//! Changing what a billing account should be. Each is safe to repeat, and waits for no one.

use foundation::db::{Json, Tx};
use foundation::{Actor, Email, Result, TenantId};
use tenants::{Tenant, Tier};

use crate::account::Remote;
use crate::events::{AccountCancelled, AccountOpened, AccountReopened, SyncFailed, SyncRetried};
use crate::sync::Sync;
use crate::{
    Adoption, Billing, BillingAccount, BillingView, ProviderKind, SyncStatus, store, usage,
};

impl BillingAccount {
    /// Saves a change of the plan, and has it sent. The manual provider's books are this table.
    pub(crate) async fn change_plan(&mut self, tx: &mut Tx) -> Result<()> {
        self.revision += 1;
        if self.provider == ProviderKind::Stripe {
            (self.status, self.error, self.plan_pending) = (SyncStatus::Pending, None, true);
            tx.enqueue(&Sync { tenant: self.tenant_id }).await?;
        }
        store::save(tx, self).await
    }

    /// A tenant gets one trial, with the first tier that has any.
    pub(crate) fn take_tier(&mut self, name: &str, tier: &Tier, now: foundation::DateTime) {
        let is_first_price = self.price.is_none();
        (self.tier, self.price) = (name.to_owned(), tier.price.clone());
        if is_first_price && self.trial_ends_at.is_none() {
            self.trial_ends_at = tier.trial.map(|trial| now + trial.0);
        }
    }

    fn chosen_price(&self) -> Option<String> {
        let ours = self.wanted_price().filter(|_| !self.plan_pending)?;
        self.remote.price.clone().filter(|theirs| theirs != ours)
    }

    pub(crate) async fn fail(&mut self, tx: &mut Tx, error: String) -> Result<()> {
        if self.status != SyncStatus::Failed || self.error.as_ref() != Some(&error) {
            tx.record(
                &Actor::System,
                SyncFailed { tenant_id: self.tenant_id, error: error.clone() },
            )
            .await?;
        }
        (self.status, self.error) = (SyncStatus::Failed, Some(error));
        Ok(())
    }
}

impl Billing {
    /// Up to `most` accounts that the provider has refused, oldest first.
    pub async fn failed(&self, actor: &Actor, most: i64) -> Result<Vec<BillingAccount>> {
        actor.require_system_admin()?;
        store::failed(&self.cx.db, most).await
    }

    /// Whether this node has stopped calling the provider, for want of answers.
    pub fn is_provider_down(&self) -> bool {
        self.stripe.as_ref().is_some_and(|stripe| stripe.is_down())
    }

    pub async fn open(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        tier: &Tier,
        email: &Email,
        adopted: Option<&Adoption>,
    ) -> Result<()> {
        if store::find(tx, tenant.id).await?.is_some() {
            return Ok(());
        }
        let mut account = BillingAccount {
            tenant_id: tenant.id,
            provider: self.config.provider,
            status: SyncStatus::Synced,
            error: None,
            revision: 0,
            tier: String::new(),
            price: None,
            email: Some(email.clone()),
            trial_ends_at: None,
            cancelled_at: None,
            plan_pending: false,
            remote: Json::default(),
            dunning: None,
            suspend_at: None,
            next_check_at: None,
            usage_queued: false,
            created_at: tx.now(),
        };
        account.take_tier(&tenant.tier, tier, tx.now());
        account.change_plan(tx).await?;
        if let Some(Adoption { customer, subscription, price }) = adopted.cloned() {
            // It keeps its name at Stripe until the tenant is renamed, and its price until its tier
            // changes.
            let (customer, customer_name) = (Some(customer), Some(tenant.name.clone()));
            if subscription.is_some() {
                (account.price, account.trial_ends_at, account.plan_pending) =
                    (price.clone(), None, false);
                store::save(tx, &account).await?;
            }
            let remote =
                Remote { customer, customer_name, subscription, price, ..Remote::default() };
            store::save_remote(tx, tenant.id, &remote).await?;
        }
        let BillingAccount { tenant_id, tier, price, .. } = account;
        tx.record(&Actor::System, AccountOpened { tenant_id, tier, price }).await
    }

    /// Bills the tenant for the tier that it is on now.
    pub async fn follow(&self, tx: &mut Tx, tenant: &Tenant, tier: &Tier) -> Result<()> {
        let mut account = store::lock(tx, tenant.id).await?;
        if account.tier == tenant.tier {
            return Ok(());
        }
        account.take_tier(&tenant.tier, tier, tx.now());
        account.change_plan(tx).await
    }

    pub async fn cancel(&self, tx: &mut Tx, tenant_id: TenantId) -> Result<()> {
        if let Some(mut account) =
            store::try_lock(tx, tenant_id).await?.filter(|a| a.cancelled_at.is_none())
        {
            account.cancelled_at = Some(tx.now());
            account.change_plan(tx).await?;
            tx.record(&Actor::System, AccountCancelled { tenant_id }).await?;
        }
        Ok(())
    }

    pub async fn reopen(&self, tx: &mut Tx, tenant_id: TenantId) -> Result<()> {
        if let Some(mut account) =
            store::try_lock(tx, tenant_id).await?.filter(|a| a.cancelled_at.is_some())
        {
            account.cancelled_at = None;
            account.change_plan(tx).await?;
            tx.record(&Actor::System, AccountReopened { tenant_id }).await?;
        }
        Ok(())
    }

    /// Forgets the address that invoices went to.
    pub async fn erase(&self, tx: &mut Tx, tenant: TenantId) -> Result<()> {
        match store::try_lock(tx, tenant).await? {
            Some(account) => store::save(tx, &BillingAccount { email: None, ..account }).await,
            None => Ok(()),
        }
    }

    /// The tier whose price the subscription was moved to at the provider.
    pub async fn chosen_tier(&self, tenant: TenantId) -> Result<Option<String>> {
        let price =
            store::find(&self.cx.db, tenant).await?.and_then(|account| account.chosen_price());
        Ok(price.and_then(|price| self.tiers_priced(&price).next().map(str::to_owned)))
    }

    /// Notes that the tenant could not follow a plan that was chosen at the provider.
    pub async fn refuse_plan(&self, tx: &mut Tx, tenant: TenantId, cause: &str) -> Result<()> {
        let mut account = store::lock(tx, tenant).await?;
        if let Some(price) = account.chosen_price() {
            let error =
                format!("Stripe bills the price {price}, but the tier did not change: {cause}");
            account.fail(tx, error).await?;
            store::save(tx, &account).await?;
        }
        Ok(())
    }

    pub async fn find(&self, actor: &Actor, tenant: TenantId) -> Result<Option<BillingView>> {
        actor.require_admin_of(tenant)?;
        let account = store::find(&self.cx.db, tenant).await?.map(BillingView::from);
        let error = |view: &BillingView| view.error.clone().filter(|_| actor.is_system_admin());
        Ok(account.map(|view| BillingView { error: error(&view), ..view }))
    }

    /// Tries again what the provider refused, with the price that the tier has in the config now.
    pub async fn retry(&self, actor: &Actor, tenant_id: TenantId) -> Result<BillingView> {
        actor.require_operator_of(tenant_id)?;
        let mut tx = self.cx.db.begin().await?;
        let mut account = store::lock(&mut tx, tenant_id).await?;
        if account.provider == ProviderKind::Stripe {
            if account.plan_pending || account.price.is_none() {
                let name = account.tier.clone();
                account.take_tier(&name, self.tiers.get(&name)?, tx.now());
                account.plan_pending = true;
            }
            (account.status, account.error) = (SyncStatus::Pending, None);
            account.revision += 1;
            usage::retry(&mut tx, &mut account).await?;
            store::save(&mut tx, &account).await?;
            tx.enqueue_urgently(&Sync { tenant: tenant_id }).await?;
            tx.record(actor, SyncRetried { tenant_id }).await?;
        }
        tx.commit().await.map(|()| account.into())
    }
}
