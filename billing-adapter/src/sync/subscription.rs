//! Leaves a customer with the one subscription that its billing account calls for, or with none.

use chrono::TimeDelta;
use foundation::outbox::Failure;
use stripe_billing::subscription::{
    CancelSubscription, CreateSubscription, CreateSubscriptionItems,
    CreateSubscriptionPaymentBehavior, CreateSubscriptionPaymentSettings,
    CreateSubscriptionPaymentSettingsSaveDefaultPaymentMethod, CreateSubscriptionTrialEnd,
    UpdateSubscription, UpdateSubscriptionItems, UpdateSubscriptionProrationBehavior,
};

use super::{SyncRun, wait};
use crate::stripe::{
    NewObject, PendingRequest, StripeError, Subscription, SubscriptionItem, SubscriptionStatus,
};
use crate::{store, usage};

/// How the price that Stripe bills compares with the account's price, at the end of a run.
pub enum PriceAtStripe {
    /// Stripe bills the account's price, or there is no subscription to compare with.
    AsDesired,
    /// Someone at Stripe has moved the subscription to the price that the tenant's own tier now
    /// has in the config.
    OfSameTier { price: String },
    /// Someone at Stripe has moved the subscription to another tier's price.
    OfOtherTier { tier: String },
    /// The price belongs to no tier, or to several.
    Unrecognized { error: String },
}

impl SyncRun<'_> {
    /// Lists the customer's subscriptions that bill the tenant's tier, newest first.
    pub(super) async fn tier_subscriptions(
        &self,
        customer: &str,
    ) -> Result<Vec<Subscription>, Failure> {
        let mut all = self.stripe.subscriptions(customer).await?;
        all.retain(|subscription| self.billing.is_tier_subscription(subscription, &self.account));
        Ok(all)
    }

    /// Cancels, creates or changes a subscription, as needed. `subscriptions` is the result of
    /// [`Self::tier_subscriptions`].
    pub(super) async fn sync_subscription(
        &mut self,
        customer: &str,
        subscriptions: &[Subscription],
    ) -> Result<PriceAtStripe, Failure> {
        let desired_price = self.account.desired_price().map(str::to_owned);
        let plan_pending = self.account.plan_pending;

        let mut current = self.cancel_duplicates(subscriptions).await?;
        if let Some(subscription) = current {
            self.observe_subscription(subscription);
            // Stripe does not allow changing the price of an incomplete subscription. Nothing has
            // been paid for it, so it is replaced.
            let must_be_replaced = subscription.status == SubscriptionStatus::Incomplete
                && plan_pending
                && self.remote.price != desired_price;
            if desired_price.is_none() || must_be_replaced {
                self.wait_for_usage().await?;
                let cancelled = self.cancel(subscription).await?;
                self.observe_subscription(&cancelled);
                current = None;
            }
        }

        let Some(price) = desired_price else { return Ok(PriceAtStripe::AsDesired) };
        let Some(subscription) = current else {
            // A subscription that was ended at Stripe is not started again unless someone asks.
            if plan_pending {
                self.subscribe(customer, price).await?;
            }
            return Ok(PriceAtStripe::AsDesired);
        };
        if self.remote.price.as_ref() != Some(&price) {
            if !plan_pending {
                return Ok(self.classify_changed_price());
            }
            self.change_price(subscription, price).await?;
        }
        Ok(PriceAtStripe::AsDesired)
    }

    /// Cancels all live subscriptions but one, and returns that one.
    async fn cancel_duplicates<'s>(
        &mut self,
        newest_first: &'s [Subscription],
    ) -> Result<Option<&'s Subscription>, Failure> {
        let is_known = |subscription: &Subscription| {
            Some(&subscription.id) == self.remote.subscription.as_ref()
        };
        // The best one to keep is sorted last: an active one, then the known one, then the oldest.
        let mut live: Vec<_> =
            newest_first.iter().filter(|subscription| subscription.is_live()).collect();
        live.sort_by_key(|subscription| {
            (subscription.status == SubscriptionStatus::Active, is_known(subscription))
        });
        // The known subscription may have ended, and that must be recorded too.
        if let Some(known) = newest_first.iter().find(|subscription| is_known(subscription)) {
            self.observe_subscription(known);
        }

        let kept = live.pop();
        for duplicate in live {
            self.cancel(duplicate).await?;
        }
        Ok(kept)
    }

    /// Finds the item that bills the tier. The operator has added any other items, and Tenantry
    /// leaves those alone.
    fn tier_item<'s>(&self, subscription: &'s Subscription) -> Option<&'s SubscriptionItem> {
        let items = &subscription.items.data;
        let known_prices = [self.remote.price.as_deref(), self.account.price.as_deref()];
        let with_known_price =
            items.iter().find(|item| known_prices.contains(&Some(item.price.id())));
        let with_any_tiers_price =
            || items.iter().find(|item| self.billing.is_tier_price(item.price.id()));
        with_known_price.or_else(with_any_tiers_price).or(items.first())
    }

    /// Copies what Stripe says about the subscription into `self.remote`.
    pub(super) fn observe_subscription(&mut self, subscription: &Subscription) {
        let item = self.tier_item(subscription);
        let remote = &mut self.remote;
        remote.subscription = Some(subscription.id.clone());
        remote.subscription_status = Some(subscription.status.clone());
        remote.price = item.map(|item| item.price.id().to_owned());

        if subscription.is_paid() {
            let period_end =
                item.and_then(|item| item.current_period_end).or(subscription.current_period_end);
            remote.paid_until = period_end.and_then(|end| chrono::DateTime::from_timestamp(end, 0));
            remote.paid_price = remote.price.clone();
        }
        if let Some(method) = &subscription.default_payment_method {
            remote.payment_method = Some(method.clone());
        }
        remote.invoice_url = match subscription.status {
            SubscriptionStatus::IncompleteExpired => None,
            _ => subscription.latest_invoice.payment_url(),
        };
    }

    /// Works out which tier is meant by a price that someone has changed at Stripe.
    fn classify_changed_price(&self) -> PriceAtStripe {
        let price = self.remote.price.clone().unwrap_or_default();
        let tiers: Vec<_> = self.billing.tiers_with_price(&price).collect();
        if tiers.contains(&self.account.tier.as_str()) {
            return PriceAtStripe::OfSameTier { price };
        }
        match tiers[..] {
            [tier] => PriceAtStripe::OfOtherTier { tier: tier.to_owned() },
            [] => PriceAtStripe::Unrecognized {
                error: format!("Stripe bills the price {price}, which no tier has"),
            },
            _ => PriceAtStripe::Unrecognized {
                error: format!("Stripe bills the price {price}, which several tiers have"),
            },
        }
    }

    /// Creates a subscription. Nothing is charged until the tenant's admin pays the first invoice.
    /// Stripe then keeps that payment method for the later invoices.
    async fn subscribe(&mut self, customer: &str, price: String) -> Result<(), Failure> {
        let now = self.billing.cx.now();
        // A period that was already paid for at this price is not charged again. It becomes a
        // trial of the new subscription.
        let was_paid_at_this_price = self.remote.paid_price.as_ref() == Some(&price);
        let paid_until = if was_paid_at_this_price { self.remote.paid_until } else { None };
        let free_until = self.account.trial_ends_at.max(paid_until);

        let save_method = CreateSubscriptionPaymentSettingsSaveDefaultPaymentMethod::OnSubscription;
        let mut request = CreateSubscription::new()
            .customer(customer)
            .items(vec![CreateSubscriptionItems { price: Some(price), ..Default::default() }])
            .metadata(self.metadata())
            .payment_behavior(CreateSubscriptionPaymentBehavior::DefaultIncomplete)
            .payment_settings(CreateSubscriptionPaymentSettings {
                save_default_payment_method: Some(save_method),
                ..Default::default()
            })
            .expand(vec!["latest_invoice".to_owned()]);
        if let Some(end) = free_until.filter(|end| *end > now + TimeDelta::minutes(1)) {
            request = request.trial_end(CreateSubscriptionTrialEnd::Timestamp(end.timestamp()));
        }

        if let Some(method) = self.remote.payment_method.clone() {
            let with_method = request.clone().default_payment_method(method);
            let pending = PendingRequest::new(NewObject::Subscription, &with_method, now);
            match self.create(pending).await {
                // The customer may have removed that payment method, so try again without it.
                Err(failure) if failure.is_permanent() => self.remote.payment_method = None,
                outcome => return outcome,
            }
        }
        self.create(PendingRequest::new(NewObject::Subscription, &request, now)).await
    }

    async fn change_price(
        &mut self,
        subscription: &Subscription,
        price: String,
    ) -> Result<(), Failure> {
        let old_item = self.tier_item(subscription);
        let id = old_item.map(|item| item.id.clone());
        let was_metered = old_item.is_some_and(|item| item.price.is_metered());
        let will_be_metered = match self.stripe.price(&price).await {
            Ok(new_price) => new_price.is_metered(),
            // A restricted API key may not be allowed to read prices.
            Err(StripeError::Rejected(_)) => was_metered,
            Err(error) => return Err(error.into()),
        };

        let new_item = UpdateSubscriptionItems { price: Some(price), ..Default::default() };
        let items = if was_metered == will_be_metered {
            // If the quantity were left out, Stripe would reset it to 1.
            let quantity = if was_metered { None } else { old_item.and_then(|item| item.quantity) };
            vec![UpdateSubscriptionItems { id, quantity, ..new_item }]
        } else {
            // An item cannot switch between a metered and a fixed price, so it is replaced.
            let removal = UpdateSubscriptionItems { id, deleted: Some(true), ..Default::default() };
            vec![new_item, removal]
        };

        // An upgrade from a free price is invoiced at once. Otherwise a customer with no payment
        // method would have the paid tier for nothing until the end of the period.
        let proration = if old_item.is_some_and(|item| item.price.is_free()) {
            UpdateSubscriptionProrationBehavior::AlwaysInvoice
        } else {
            UpdateSubscriptionProrationBehavior::CreateProrations
        };
        let request = UpdateSubscription::new(subscription.id.as_str())
            .items(items)
            .proration_behavior(proration)
            .expand(vec!["latest_invoice".to_owned()]);
        let updated = self.stripe.call(&request).await?;
        self.observe_subscription(&updated);
        Ok(())
    }

    /// Cancels a subscription at once. If the subscription ever started, Stripe makes a final
    /// invoice for the usage that has not been invoiced yet.
    async fn cancel(&self, subscription: &Subscription) -> Result<Subscription, Failure> {
        let mut request = CancelSubscription::new(subscription.id.as_str());
        if subscription.status != SubscriptionStatus::Incomplete {
            request = request.invoice_now(true);
        }
        Ok(self.stripe.call(&request).await?)
    }

    /// Makes the job wait until the usage from before the cancellation has been sent to Stripe.
    ///
    /// The first call fixes the cutoff. Usage after the cutoff is not waited for, so a service
    /// that keeps reporting cannot delay the cancellation forever.
    async fn wait_for_usage(&mut self) -> Result<(), Failure> {
        let tenant = self.tenant.id;
        let mut tx = self.billing.cx.db.begin().await?;
        let earlier_cutoff = self.remote.usage_cutoff.take();
        let cutoff = earlier_cutoff.unwrap_or(tx.now());
        if !store::lock(&mut tx, tenant).await?.usage_queued {
            return Ok(());
        }

        if earlier_cutoff.is_none() {
            usage::create_reports(&mut tx, tenant).await?;
        }
        usage::forward_now(&mut tx, tenant).await?;
        if !usage::has_pending_until(&tx, tenant, cutoff).await? {
            return Ok(());
        }
        self.remote.usage_cutoff = Some(cutoff);
        tx.commit().await?;
        Err(wait("waiting for the last usage to be sent", 1))
    }
}
