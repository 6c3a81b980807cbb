//! Maps Stripe's prices and subscriptions to the tiers in the config.

use crate::stripe::Subscription;
use crate::{Billing, BillingAccount};

impl Billing {
    /// Whether a subscription of the tenant's customer bills a tier. The operator may sell the
    /// same customer other things too, and Tenantry must leave those subscriptions alone.
    pub(crate) fn is_tier_subscription(
        &self,
        subscription: &Subscription,
        account: &BillingAccount,
    ) -> bool {
        subscription.metadata.names_tenant(account.tenant_id)
            || Some(&subscription.id) == account.remote.subscription.as_ref()
            || subscription.price_ids().any(|price| self.is_tier_price(price))
    }

    /// Whether any tier has this price.
    pub(crate) fn is_tier_price(&self, price: &str) -> bool {
        self.tiers_with_price(price).next().is_some()
    }

    /// The names of the tiers that have this price.
    pub(crate) fn tiers_with_price<'a>(&'a self, price: &'a str) -> impl Iterator<Item = &'a str> {
        self.tiers
            .iter()
            .filter(move |(_, tier)| tier.price.as_deref() == Some(price))
            .map(|(name, _)| name)
    }
}
