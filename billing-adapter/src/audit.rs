//! Checks, for `tenantry reconcile`, that Stripe bills exactly the tenants that it should. It only
//! reads.

use foundation::outbox::Failure;
use tenants::{Status, Tenant};

use crate::{Billing, ProviderKind, store};

/// A difference between Tenantry and Stripe, with a description for the operator.
pub enum Discrepancy {
    /// The tenant should pay, but Stripe does not bill it.
    Unbilled(String),
    /// The tenant has left, but Stripe still bills it.
    StillBilled(String),
}

impl Billing {
    /// Asks Stripe about one tenant. Returns `None` if the tenant is billed as it should be.
    pub async fn audit(&self, tenant: &Tenant) -> Result<Option<Discrepancy>, Failure> {
        let should_pay = matches!(tenant.status, Status::Active | Status::Suspended);
        let unbilled = |detail: String| should_pay.then_some(Discrepancy::Unbilled(detail));

        let Some(account) = store::find(&self.cx.db, tenant.id).await? else {
            return Ok(unbilled("it has no billing account".to_owned()));
        };
        if account.provider == ProviderKind::Manual {
            return Ok(None);
        }
        let cause = account.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        let Some(customer) = &account.remote.customer else {
            return Ok(unbilled(format!("it has no customer at Stripe{cause}")));
        };

        let subscriptions = self.stripe()?.subscriptions(customer).await?;
        let live = subscriptions.iter().find(|subscription| {
            subscription.is_live() && self.is_tier_subscription(subscription, &account)
        });
        let tier_has_price = self.tiers.get(&tenant.tier).is_ok_and(|tier| tier.price.is_some());
        if live.is_none() && tier_has_price {
            return Ok(unbilled(format!("{customer} has no live subscription{cause}")));
        }
        if let Some(live) = live
            && account.cancelled_at.is_some()
        {
            let detail = format!("it has left, but {} is {}{cause}", live.id, live.status.as_str());
            return Ok(Some(Discrepancy::StillBilled(detail)));
        }
        Ok(None)
    }
}
