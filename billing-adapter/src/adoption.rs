//! Lets an imported tenant keep a customer and a subscription that already exist at Stripe.

use foundation::outbox::Failure;
use foundation::{FieldProblem, InvalidField, TenantId};
use serde::{Deserialize, Serialize};

use crate::stripe::Subscription;
use crate::{Billing, store};

/// The existing objects at Stripe that an imported tenant takes over.
#[derive(Clone, Serialize, Deserialize)]
pub struct Adoption {
    pub customer: String,
    pub subscription: Option<String>,
    /// The subscription's price, which [`Billing::check_adoption`] fills in. The tenant keeps this
    /// price even if its tier has another one in the config.
    pub price: Option<String>,
}

impl Billing {
    /// Checks an adoption against Stripe, and fills in its subscription and price.
    ///
    /// Returns the problem if the adoption must be rejected, because the first sync could then
    /// cancel a subscription, change its price or create a second one. An `Err` means that the
    /// check itself could not be made.
    pub async fn check_adoption(
        &self,
        tenant: TenantId,
        tier: &str,
        adoption: &mut Adoption,
    ) -> Result<Option<InvalidField>, Failure> {
        let Some(stripe) = &self.stripe else {
            return Ok(Some(bad_customer("needs billing.provider = \"stripe\" in the config")));
        };
        let owner = store::tenant_of_customer(&self.cx.db, &adoption.customer).await?;
        if owner.is_some_and(|owner| owner != tenant) {
            return Ok(Some(bad_customer("belongs to another tenant")));
        }

        let mut subscriptions = match stripe.subscriptions(&adoption.customer).await {
            Ok(subscriptions) => subscriptions,
            Err(error) if error.has_code("resource_missing") => {
                return Ok(Some(bad_customer("is unknown to Stripe, with this key")));
            }
            Err(error) => return Err(error.into()),
        };
        subscriptions.retain(Subscription::is_live);
        Ok(self.adopt_subscription(tenant, tier, adoption, &subscriptions).err())
    }

    /// Chooses among the customer's `live` subscriptions, and writes the choice to `adoption`.
    fn adopt_subscription(
        &self,
        tenant: TenantId,
        tier: &str,
        adoption: &mut Adoption,
        live: &[Subscription],
    ) -> Result<(), InvalidField> {
        let chosen = match (&adoption.subscription, live) {
            (Some(id), _) => {
                live.iter().find(|subscription| subscription.id == *id).ok_or_else(|| {
                    bad_subscription("is not a running subscription of this customer")
                })?
            }
            (None, []) => return Ok(()),
            (None, [only]) => only,
            (None, _) => {
                return Err(bad_subscription("is required, since the customer has several"));
            }
        };

        // The first sync would take such a subscription for a duplicate, and cancel one of the two.
        let bills_a_tier = |subscription: &Subscription| {
            subscription.price_ids().any(|price| self.is_tier_price(price))
                || subscription.metadata.names_tenant(tenant)
        };
        if live.iter().any(|other| other.id != chosen.id && bills_a_tier(other)) {
            return Err(bad_customer("has a second subscription to a tier; end one first"));
        }

        let billed_tiers: Vec<_> =
            chosen.price_ids().flat_map(|price| self.tiers_with_price(price)).collect();
        if let Some(other) = billed_tiers.first()
            && !billed_tiers.contains(&tier)
        {
            return Err(bad_subscription(&format!("bills the tier {other}, not {tier}")));
        }

        // If no item has the tier's price, the first item is taken to have an older price of it.
        let tier_price =
            chosen.price_ids().find(|price| self.tiers_with_price(price).any(|name| name == tier));
        adoption.price = tier_price.or(chosen.price_ids().next()).map(str::to_owned);
        adoption.subscription = Some(chosen.id.clone());
        Ok(())
    }
}

fn bad_customer(message: &str) -> InvalidField {
    InvalidField::new("stripe_customer", FieldProblem::other(message))
}

fn bad_subscription(message: &str) -> InvalidField {
    InvalidField::new("stripe_subscription", FieldProblem::other(message))
}
