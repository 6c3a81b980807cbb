//! Creates a customer or a subscription at Stripe exactly once.
//!
//! The request and its idempotency key are stored as a [`PendingRequest`] before the request is
//! sent. While its outcome is unknown, each run of the job sends the same request again. Once the
//! key can no longer reveal the outcome, the job looks for the object at Stripe by its metadata.
//! Only if the object is not there may a request with a new key be made.

use chrono::TimeDelta;
use foundation::outbox::Failure;
use stripe_core::customer::ListCustomer;

use super::{SyncRun, wait};
use crate::stripe::{Customer, NewObject, PendingRequest, StripeError, Subscription};

/// Stripe keeps an idempotency key for at least 24 hours. One hour is left as a margin.
const KEY_LIFETIME: TimeDelta = TimeDelta::hours(23);
/// How long an object may take to appear at Stripe after its request has failed with 500.
const APPEARS_WITHIN: TimeDelta = TimeDelta::seconds(10);

#[derive(Clone, Copy, PartialEq)]
enum Attempt {
    First,
    Repeat,
}

impl SyncRun<'_> {
    /// Stores the request, and then sends it for the first time.
    pub(super) async fn create(&mut self, pending: PendingRequest) -> Result<(), Failure> {
        self.stripe.require_closed_circuit()?;
        self.remote.pending_request = Some(pending.clone());
        self.save_remote().await?;
        self.send(pending, Attempt::First).await
    }

    /// Finds out what became of a request that an earlier run left pending, if there is one.
    pub(super) async fn resolve_pending_request(&mut self) -> Result<(), Failure> {
        let Some(pending) = self.remote.pending_request.clone() else { return Ok(()) };
        let now = self.billing.cx.now();
        if pending.key_unusable_since.is_none() && now - pending.created_at < KEY_LIFETIME {
            return self.send(pending, Attempt::Repeat).await;
        }

        let was_created = match &pending.creates {
            NewObject::Customer { email } => self.recover_customer(email).await?,
            NewObject::Subscription => {
                let customer = self.remote.customer.clone().unwrap_or_default();
                self.tier_subscriptions(&customer).await?.iter().any(Subscription::is_live)
            }
        };
        let may_still_appear =
            pending.key_unusable_since.is_some_and(|since| now - since < APPEARS_WITHIN);
        if !was_created && may_still_appear {
            return Err(wait("waiting to see whether a failed request took effect at Stripe", 2));
        }
        self.remote.pending_request = None;
        Ok(())
    }

    async fn send(&mut self, pending: PendingRequest, attempt: Attempt) -> Result<(), Failure> {
        let error = match self.send_and_observe(&pending).await {
            Ok(()) => {
                self.remote.pending_request = None;
                return self.save_remote().await;
            }
            Err(error) => error,
        };

        if attempt == Attempt::First && error.had_no_effect() {
            self.remote.pending_request = None;
        } else if matches!(error, StripeError::Rejected(_) | StripeError::Indeterminate(_)) {
            // A rejected repeat proves nothing about the first attempt. For example, the API key
            // may have been revoked in between.
            let key_unusable_since = Some(self.billing.cx.now());
            self.remote.pending_request = Some(PendingRequest { key_unusable_since, ..pending });
        }
        Err(error.into())
    }

    /// Sends the request, and copies the object that it created into `self.remote`.
    async fn send_and_observe(&mut self, pending: &PendingRequest) -> Result<(), StripeError> {
        match pending.creates {
            NewObject::Customer { .. } => {
                let customer = self.stripe.send(&pending.request).await?;
                self.observe_customer(customer);
            }
            NewObject::Subscription => {
                let subscription = self.stripe.send(&pending.request).await?;
                self.observe_subscription(&subscription);
            }
        }
        Ok(())
    }

    fn observe_customer(&mut self, customer: Customer) {
        self.remote.customer = Some(customer.id);
        self.remote.customer_name = customer.name;
    }

    /// Looks for a customer that an earlier request created, and stores it. Returns whether there
    /// was one. This lists customers, because Stripe's search does not show recent writes.
    async fn recover_customer(&mut self, email: &str) -> Result<bool, Failure> {
        let first_page = ListCustomer::new().email(email).limit(100);
        let newest_first: Vec<Customer> =
            self.stripe.list(first_page, ListCustomer::starting_after).await?;
        let is_ours = |customer: &Customer| customer.metadata.names_tenant(self.tenant.id);
        let Some(oldest) = newest_first.into_iter().rfind(is_ours) else { return Ok(false) };

        self.observe_customer(oldest);
        self.remote.pending_request = None;
        self.save_remote().await?;
        Ok(true)
    }
}
