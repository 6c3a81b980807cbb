//! Billing: what each tenant is billed for, its usage, and keeping the provider in step.
//!
//! Nothing here waits for the provider inside a workflow. A change is written to the account, and
//! a job then brings the provider to whatever the account says by that time.

mod account;
mod adoption;
pub mod api;
mod audit;
mod config;
mod diagnosis;
mod dunning;
pub mod events;
mod webhook;
mod operations;
mod payment;
mod prices;
mod scheduler;
mod store;
mod stripe;
mod sync;
pub mod usage;

use std::sync::Arc;

use foundation::events::Subscriptions;
use foundation::outbox::{Failure, Handlers};
use foundation::{Context, Result};
use tenants::Tiers;
use tenants::events::TenantRenamed;

pub use account::{BillingAccount, BillingView, SyncStatus};
pub use adoption::Adoption;
pub use audit::Discrepancy;
pub use config::{BillingConfig, ProviderKind};
pub use diagnosis::diagnose;
pub use dunning::Dunning;
pub use payment::PaymentLink;
pub use store::find_many;

use crate::stripe::Stripe;

#[derive(Clone)]
pub struct Billing {
    cx: Context,
    tiers: Tiers,
    config: Arc<BillingConfig>,
    /// Absent with the manual provider.
    stripe: Option<Arc<Stripe>>,
}

impl Billing {
    pub fn new(cx: Context, tiers: Tiers, config: &BillingConfig) -> Result<Self> {
        let stripe = match config.provider {
            ProviderKind::Manual => None,
            ProviderKind::Stripe => Some(Arc::new(Stripe::new(config)?)),
        };
        Ok(Self { cx, tiers, config: Arc::new(config.clone()), stripe })
    }

    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, sync::run);
        handlers.on(self, usage::forward);
    }

    /// The route that Stripe's events arrive at.
    pub fn endpoints(&self) -> axum::Router {
        webhook::routes().with_state(self.clone())
    }

    pub async fn sweep(&self) -> Result<()> {
        self.cx.db.sweep("billing_inbox", "id").await?;
        self.cx.db.sweep("usage_records", "key_hash").await?;
        self.cx.db.sweep("usage_reports", "id").await
    }

    fn stripe(&self) -> Result<&Stripe, Failure> {
        let absent =
            || Failure::transient("the account is Stripe's, but billing.provider is manual");
        self.stripe.as_deref().ok_or_else(absent)
    }
}

pub fn subscribe(subscriptions: &mut Subscriptions) {
    subscriptions.on(|event: &TenantRenamed| Some(sync::Sync { tenant: event.tenant_id }));
}
