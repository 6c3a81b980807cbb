//! A customer and subscription that Stripe had before we had the tenant.

use foundation::outbox::Failure;
use foundation::{FieldError, TenantId};
use serde::{Deserialize, Serialize};

use crate::stripe::{Fault, Subscription};
use crate::{Billing, store};

#[derive(Clone, Serialize, Deserialize)]
pub struct Adoption {
    pub customer: String,
    pub subscription: Option<String>,
    /// The subscription's, once it has been looked at. The tenant keeps it.
    pub price: Option<String>,
}

impl Billing {
    /// Completes it from Stripe, unless following it could cancel, reprice or double a
    /// subscription.
    pub async fn examine(
        &self,
        tenant: TenantId,
        tier: &str,
        given: &mut Adoption,
    ) -> Result<Option<FieldError>, Failure> {
        let wrong = |field: &str, message: &str| {
            Ok(Some(FieldError { field: format!("stripe_{field}"), message: message.to_owned() }))
        };
        let Some(stripe) = &self.stripe else {
            return wrong("customer", "needs billing.provider = \"stripe\" in the config");
        };
        if store::tenant_of_customer(&self.cx.db, &given.customer)
            .await?
            .is_some_and(|owner| owner != tenant)
        {
            return wrong("customer", "belongs to another tenant");
        }
        let all = match stripe.subscriptions(&given.customer).await {
            Err(Fault::Refused(refusal)) if refusal.code.as_deref() == Some("resource_missing") => {
                return wrong("customer", "is unknown to Stripe, with this key");
            }
            found => found?,
        };
        let tiers_of = |subscription: &Subscription| -> Vec<String> {
            let items = subscription.items.data.iter();
            items.flat_map(|item| self.tiers_priced(item.price()).map(str::to_owned)).collect()
        };
        let live: Vec<_> = all.iter().filter(|subscription| subscription.is_live()).collect();
        let chosen = match (&given.subscription, &live[..]) {
            (Some(id), _) => match live.iter().find(|subscription| subscription.id == *id) {
                Some(named) => *named,
                None => {
                    return wrong("subscription", "is not a running subscription of this customer");
                }
            },
            (None, []) => return Ok(None),
            (None, [only]) => only,
            (None, _) => {
                return wrong("subscription", "is required, since the customer has several");
            }
        };
        let is_rival = |other: &&Subscription| {
            other.id != chosen.id && (!tiers_of(other).is_empty() || other.metadata.is_for(tenant))
        };
        if live.iter().any(is_rival) {
            return wrong("customer", "has a second subscription to a tier; end one first");
        }
        let tiers = tiers_of(chosen);
        if let Some(other) = tiers.first().filter(|_| !tiers.iter().any(|name| name == tier)) {
            return wrong("subscription", &format!("bills the tier {other}, not {tier}"));
        }
        let mut prices = chosen.items.data.iter().map(|item| item.price());
        let of_tier =
            prices.clone().find(|price| self.tiers_priced(price).any(|name| name == tier));
        given.price = of_tier.or(prices.next()).map(str::to_owned);
        given.subscription = Some(chosen.id.clone());
        Ok(None)
    }
}
