//! A tenant's billing account: the desired state, and the state last observed at Stripe.

use foundation::db::Json;
use foundation::{DateTime, Email, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Tier;
use utoipa::ToSchema;

use crate::stripe::{PendingRequest, SubscriptionStatus};
use crate::{Dunning, ProviderKind};

text_enum! {
    /// Whether the payment provider has received the account's latest changes.
    #[schema(as = BillingStatus)]
    SyncStatus {
        Pending = "pending",
        Synced = "synced",
        Failed = "failed",
    }
}

/// A row of the `billing_accounts` table. [`BillingView`] describes the public fields.
#[derive(Clone, sqlx::FromRow)]
pub struct BillingAccount {
    pub tenant_id: TenantId,
    pub provider: ProviderKind,
    pub status: SyncStatus,
    pub error: Option<String>,
    /// Raised by each change of the desired state, so that a running sync job can notice one.
    pub(crate) revision: i64,
    pub tier: String,
    pub price: Option<String>,
    pub email: Option<Email>,
    pub trial_ends_at: Option<DateTime>,
    pub cancelled_at: Option<DateTime>,
    /// Whether the desired state has a change that Stripe has not received yet. If this is false,
    /// any difference was made at Stripe.
    pub(crate) plan_pending: bool,
    pub(crate) remote: Json<RemoteState>,
    pub dunning: Option<Dunning>,
    pub suspend_at: Option<DateTime>,
    /// When the scheduler next queues a sync job, in case one of Stripe's events was lost.
    pub(crate) next_check_at: Option<DateTime>,
    /// Whether a job to forward the tenant's usage is queued.
    pub(crate) usage_queued: bool,
    pub created_at: DateTime,
}

/// What Stripe was last seen to have. Once the account is open, only its sync job writes this.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RemoteState {
    pub customer: Option<String>,
    pub customer_name: Option<String>,
    pub subscription: Option<String>,
    pub subscription_status: Option<SubscriptionStatus>,
    pub price: Option<String>,
    /// The page for paying the subscription's latest invoice, while that invoice is open.
    pub invoice_url: Option<String>,
    /// The end of the last period that was paid for. A later subscription with the same price is
    /// free until then.
    pub paid_until: Option<DateTime>,
    /// The price at which that period was paid.
    pub paid_price: Option<String>,
    /// The payment method of the last subscription. It is kept for the next subscription, because
    /// Stripe does not make it the customer's default.
    #[serde(rename = "card")]
    pub payment_method: Option<String>,
    /// Set while a cancellation waits for usage to be sent. Usage after this time is not waited
    /// for.
    #[serde(rename = "flushing_since")]
    pub usage_cutoff: Option<DateTime>,
    #[serde(rename = "frozen")]
    pub pending_request: Option<PendingRequest>,
}

impl RemoteState {
    pub fn has_status(&self, status: SubscriptionStatus) -> bool {
        self.subscription_status == Some(status)
    }

    pub fn subscription_has_ended(&self) -> bool {
        self.subscription_status.as_ref().is_some_and(SubscriptionStatus::has_ended)
    }
}

impl BillingAccount {
    /// The price that the tenant should have a subscription to. There is none if the tier has no
    /// price, or if the account is cancelled.
    pub(crate) fn desired_price(&self) -> Option<&str> {
        if self.cancelled_at.is_some() {
            return None;
        }
        self.price.as_deref()
    }

    /// The price that Stripe bills, if someone at Stripe has changed it from the desired one.
    pub(crate) fn price_chosen_at_provider(&self) -> Option<&str> {
        if self.plan_pending {
            return None;
        }
        let desired = self.desired_price()?;
        self.remote.price.as_deref().filter(|billed| *billed != desired)
    }

    /// Sets the tier and its price. A tenant gets at most one trial, and only if it had no price
    /// before this change.
    pub(crate) fn set_tier(&mut self, name: &str, tier: &Tier, now: DateTime) {
        let may_start_trial = self.price.is_none() && self.trial_ends_at.is_none();
        self.tier = name.to_owned();
        self.price = tier.price.clone();
        if may_start_trial {
            self.trial_ends_at = tier.trial.map(|trial| now + trial.0);
        }
    }

    /// Sets the status, and clears the error.
    pub(crate) fn set_status(&mut self, status: SyncStatus) {
        self.status = status;
        self.error = None;
    }
}

/// A tenant's billing account.
#[derive(Serialize, ToSchema)]
#[schema(as = BillingAccount)]
pub struct BillingView {
    pub tenant_id: TenantId,
    pub provider: ProviderKind,
    pub status: SyncStatus,
    /// Why the sync has failed or is still pending. Only system admins see this.
    pub error: Option<String>,
    pub tier: String,
    pub price: Option<String>,
    /// The email that invoices are sent to.
    pub email: Option<Email>,
    pub trial_ends_at: Option<DateTime>,
    pub customer_id: Option<String>,
    pub subscription_id: Option<String>,
    /// The status at the payment provider, such as `active` or `past_due`.
    pub subscription_status: Option<String>,
    /// The payment provider's page for paying the open invoice.
    pub payment_url: Option<String>,
    /// The stage of the payment reminders. Null while nothing is overdue.
    pub dunning: Option<Dunning>,
    /// The earliest time at which the tenant will be suspended if it does not pay.
    pub suspend_at: Option<DateTime>,
    pub created_at: DateTime,
    pub cancelled_at: Option<DateTime>,
}

impl From<BillingAccount> for BillingView {
    fn from(account: BillingAccount) -> Self {
        let remote = account.remote.0;
        Self {
            tenant_id: account.tenant_id,
            provider: account.provider,
            status: account.status,
            error: account.error,
            tier: account.tier,
            price: account.price,
            email: account.email,
            trial_ends_at: account.trial_ends_at,
            customer_id: remote.customer,
            subscription_id: remote.subscription,
            subscription_status: remote
                .subscription_status
                .map(|status| status.as_str().to_owned()),
            payment_url: remote.invoice_url,
            dunning: account.dunning,
            suspend_at: account.suspend_at,
            created_at: account.created_at,
            cancelled_at: account.cancelled_at,
        }
    }
}
