//! Reads billing accounts, and changes their desired state.
//!
//! No operation here calls Stripe. Each one writes the account and queues the sync job, and each
//! is safe to repeat. Those that take a `Tx` and no `Actor` are steps of workflows, which have
//! checked the caller's permission already.

use foundation::db::{Json, Tx};
use foundation::{Actor, Email, Permission, Result, TenantId};
use tenants::{Tenant, Tier};

use crate::account::RemoteState;
use crate::events::{AccountCancelled, AccountOpened, AccountReopened, SyncFailed, SyncRetried};
use crate::sync::SyncJob;
use crate::{
    Adoption, Billing, BillingAccount, BillingView, ProviderKind, SyncStatus, store, usage,
};

impl BillingAccount {
    /// Saves a change of the desired state, and queues the job that sends it to Stripe. With the
    /// manual provider there is nothing to send.
    pub(crate) async fn save_plan_change(&mut self, tx: &mut Tx) -> Result<()> {
        self.revision += 1;
        if self.provider == ProviderKind::Stripe {
            self.set_status(SyncStatus::Pending);
            self.plan_pending = true;
            tx.enqueue(&SyncJob { tenant: self.tenant_id }).await?;
        }
        store::save(tx, self).await
    }

    /// Sets the status to `failed`. An event is recorded only if the error is new, so that the
    /// hourly checks do not repeat it. The caller must save the account.
    pub(crate) async fn mark_failed(&mut self, tx: &mut Tx, error: String) -> Result<()> {
        if self.status != SyncStatus::Failed || self.error.as_ref() != Some(&error) {
            let failed = SyncFailed { tenant_id: self.tenant_id, error: error.clone() };
            tx.record(&Actor::System, failed).await?;
        }
        self.status = SyncStatus::Failed;
        self.error = Some(error);
        Ok(())
    }

    /// Takes over an existing customer and, if there is one, its subscription.
    async fn adopt(&mut self, tx: &mut Tx, tenant: &Tenant, adoption: &Adoption) -> Result<()> {
        // The subscription keeps its price until the tenant changes its tier.
        if adoption.subscription.is_some() {
            self.price.clone_from(&adoption.price);
            self.trial_ends_at = None;
            self.plan_pending = false;
            store::save(tx, self).await?;
        }
        let remote = RemoteState {
            customer: Some(adoption.customer.clone()),
            // With this, the customer keeps its name at Stripe until the tenant is renamed.
            customer_name: Some(tenant.name.clone()),
            subscription: adoption.subscription.clone(),
            price: adoption.price.clone(),
            ..RemoteState::default()
        };
        store::save_remote(tx, tenant.id, &remote).await
    }
}

impl Billing {
    /// Reads the tenant's account. A tenant has none until its onboarding has reached billing.
    pub async fn find(&self, actor: &Actor, tenant: TenantId) -> Result<Option<BillingView>> {
        actor.require(Permission::ReadBilling, tenant)?;
        let Some(mut account) = store::find(&self.cx.db, tenant).await? else { return Ok(None) };
        if !actor.can_global(Permission::ReadOperatorDetails) {
            account.error = None;
        }
        Ok(Some(account.into()))
    }

    /// Lists up to `limit` accounts whose status is `failed`, oldest first.
    pub async fn failed_accounts(&self, actor: &Actor, limit: i64) -> Result<Vec<BillingAccount>> {
        actor.require_global(Permission::ReadBillingFailures)?;
        store::failed(&self.cx.db, limit).await
    }

    /// Whether this node has stopped calling Stripe, because its circuit breaker is open.
    pub fn is_provider_down(&self) -> bool {
        self.stripe.as_ref().is_some_and(|stripe| stripe.is_down())
    }

    /// Opens the tenant's account, unless it has one. Invoices go to `email`.
    pub async fn open(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        tier: &Tier,
        email: &Email,
        adoption: Option<&Adoption>,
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
        account.set_tier(&tenant.tier, tier, tx.now());
        account.save_plan_change(tx).await?;
        if let Some(adoption) = adoption {
            account.adopt(tx, tenant, adoption).await?;
        }

        let BillingAccount { tenant_id, tier, price, .. } = account;
        tx.record(&Actor::System, AccountOpened { tenant_id, tier, price }).await
    }

    /// Bills the tenant for the tier that it is on now. `tier` is that tier's config.
    pub async fn change_tier(&self, tx: &mut Tx, tenant: &Tenant, tier: &Tier) -> Result<()> {
        let mut account = store::lock(tx, tenant.id).await?;
        if account.tier == tenant.tier {
            return Ok(());
        }
        account.set_tier(&tenant.tier, tier, tx.now());
        account.save_plan_change(tx).await
    }

    /// Stops billing the tenant. The customer stays at Stripe, with its invoices.
    pub async fn cancel(&self, tx: &mut Tx, tenant_id: TenantId) -> Result<()> {
        if let Some(mut account) = store::lock_if_exists(tx, tenant_id).await?
            && account.cancelled_at.is_none()
        {
            account.cancelled_at = Some(tx.now());
            account.save_plan_change(tx).await?;
            tx.record(&Actor::System, AccountCancelled { tenant_id }).await?;
        }
        Ok(())
    }

    /// Undoes [`Self::cancel`].
    pub async fn reopen(&self, tx: &mut Tx, tenant_id: TenantId) -> Result<()> {
        if let Some(mut account) = store::lock_if_exists(tx, tenant_id).await?
            && account.cancelled_at.is_some()
        {
            account.cancelled_at = None;
            account.save_plan_change(tx).await?;
            tx.record(&Actor::System, AccountReopened { tenant_id }).await?;
        }
        Ok(())
    }

    /// Deletes the email that invoices went to, when a tenant's personal data is removed.
    pub async fn erase_email(&self, tx: &mut Tx, tenant: TenantId) -> Result<()> {
        match store::lock_if_exists(tx, tenant).await? {
            Some(account) => store::save(tx, &BillingAccount { email: None, ..account }).await,
            None => Ok(()),
        }
    }

    /// If someone at Stripe has moved the subscription to a tier's price, returns that tier.
    pub async fn tier_chosen_at_provider(&self, tenant: TenantId) -> Result<Option<String>> {
        let Some(account) = store::find(&self.cx.db, tenant).await? else { return Ok(None) };
        let Some(price) = account.price_chosen_at_provider() else { return Ok(None) };
        Ok(self.tiers_with_price(price).next().map(str::to_owned))
    }

    /// Marks the account as failed, because the tenant could not be moved to the tier that was
    /// chosen at Stripe. Does nothing if the tier change did not come from Stripe.
    pub async fn record_failed_tier_change(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        cause: &str,
    ) -> Result<()> {
        let mut account = store::lock(tx, tenant).await?;
        if let Some(price) = account.price_chosen_at_provider() {
            let error =
                format!("Stripe bills the price {price}, but the tier did not change: {cause}");
            account.mark_failed(tx, error).await?;
            store::save(tx, &account).await?;
        }
        Ok(())
    }

    /// Sends again what Stripe has rejected, including usage.
    pub async fn retry(&self, actor: &Actor, tenant_id: TenantId) -> Result<BillingView> {
        actor.require(Permission::RetryBilling, tenant_id)?;
        let mut tx = self.cx.db.begin().await?;
        let mut account = store::lock(&mut tx, tenant_id).await?;
        if account.provider == ProviderKind::Stripe {
            // The operator may have fixed or added the tier's price in the config. A tenant whose
            // price has reached Stripe keeps that price.
            if account.plan_pending || account.price.is_none() {
                let name = account.tier.clone();
                account.set_tier(&name, self.tiers.get(&name)?, tx.now());
                account.plan_pending = true;
            }
            account.set_status(SyncStatus::Pending);
            account.revision += 1;
            usage::retry(&mut tx, &mut account).await?;
            store::save(&mut tx, &account).await?;
            tx.enqueue_urgently(&SyncJob { tenant: tenant_id }).await?;
            tx.record(actor, SyncRetried { tenant_id }).await?;
        }
        tx.commit().await?;
        Ok(account.into())
    }
}
