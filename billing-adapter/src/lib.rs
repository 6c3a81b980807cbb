//! Billing accounts, usage, and the jobs that keep Stripe in sync with them.
//!
//! Workflows never wait for Stripe. They write the desired state to the tenant's billing account,
//! and a job later makes Stripe match the account. The `sync` module explains how.

mod account;
mod adoption;
pub mod api;
mod audit;
mod config;
mod diagnosis;
mod dunning;
pub mod events;
mod operations;
mod payment;
mod prices;
mod scheduler;
mod store;
mod stripe;
mod sync;
pub mod usage;
mod webhook;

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

/// The operations on billing accounts and usage.
#[derive(Clone)]
pub struct Billing {
    cx: Context,
    tiers: Tiers,
    config: Arc<BillingConfig>,
    /// `None` with the manual provider.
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

    /// Registers the handlers of billing's jobs.
    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, sync::run);
        handlers.on(self, usage::forward::run);
    }

    /// The route for Stripe's webhook. It checks a signature, and needs no access token.
    pub fn endpoints(&self) -> axum::Router {
        webhook::routes().with_state(self.clone())
    }

    /// Deletes the expired rows that were kept to recognize duplicates.
    pub async fn sweep(&self) -> Result<()> {
        self.cx.db.sweep("billing_inbox", "id").await?;
        self.cx.db.sweep("usage_records", "key_hash").await?;
        self.cx.db.sweep("usage_reports", "id").await
    }

    /// The client, for a job about an account at Stripe. The error is temporary, so that the job
    /// waits until the config has been fixed.
    fn stripe(&self) -> Result<&Stripe, Failure> {
        let absent =
            || Failure::transient("the account is Stripe's, but billing.provider is manual");
        self.stripe.as_deref().ok_or_else(absent)
    }
}

/// Subscribes to renames of tenants, so that the customer at Stripe is renamed too.
pub fn subscribe(subscriptions: &mut Subscriptions) {
    subscriptions.on(|event: &TenantRenamed| Some(sync::SyncJob { tenant: event.tenant_id }));
}
