//! Creating something at Stripe exactly once.
//!
//! The request and its idempotency key are stored before it is sent, and stay frozen while its
//! outcome is unknown. When the key can no longer tell us that outcome, we look for the object by
//! our metadata before any new key is used.

use chrono::TimeDelta;
use foundation::outbox::Failure;
use stripe_core::customer::ListCustomer;

use super::{Session, wait};
use crate::stripe::{Customer, Fault, Frozen, Subject, Subscription};

/// Stripe keeps a key for at least 24 hours.
const KEY_TRUSTED_FOR: TimeDelta = TimeDelta::hours(23);
/// How long an object may take to show after a 500.
const SETTLING: TimeDelta = TimeDelta::seconds(10);

impl Session<'_> {
    pub(super) async fn create(&mut self, request: Frozen) -> Result<(), Failure> {
        self.stripe.require_closed_circuit()?;
        self.send(request, true).await
    }

    /// Finds out what became of an earlier run's request.
    pub(super) async fn resolve_frozen(&mut self) -> Result<(), Failure> {
        let Some(frozen) = self.remote.frozen.clone() else { return Ok(()) };
        let now = self.billing.cx.now();
        if frozen.spent_at.is_none() && now - frozen.made_at < KEY_TRUSTED_FOR {
            return self.send(frozen, false).await;
        }
        let is_found = match &frozen.subject {
            Subject::Customer { email } => self.find_customer(email).await?,
            Subject::Subscription => {
                let customer = self.remote.customer.clone().unwrap_or_default();
                self.subscriptions(&customer).await?.iter().any(Subscription::is_live)
            }
        };
        if !is_found && frozen.spent_at.is_some_and(|at| now - at < SETTLING) {
            return Err(wait("waiting to see what Stripe made of a failed request", 2));
        }
        self.remote.frozen = None;
        Ok(())
    }

    async fn send(&mut self, mut frozen: Frozen, is_first: bool) -> Result<(), Failure> {
        if is_first {
            self.remote.frozen = Some(frozen.clone());
            self.remember().await?;
        }
        let fault = match frozen.subject {
            Subject::Customer { .. } => match self.stripe.send::<Customer>(&frozen.request).await {
                Ok(customer) => return self.adopt(customer).await,
                Err(fault) => fault,
            },
            Subject::Subscription => {
                match self.stripe.send::<Subscription>(&frozen.request).await {
                    Ok(subscription) => {
                        self.remote.frozen = None;
                        self.observe(&subscription);
                        return self.remember().await;
                    }
                    Err(fault) => fault,
                }
            }
        };
        match fault {
            Fault::CircuitOpen | Fault::NotSent(_) | Fault::Refused(_) if is_first => {
                self.remote.frozen = None
            }
            // The refusal of a repeat, for a revoked key say, proves nothing about the first.
            Fault::Refused(_) | Fault::Indeterminate(_) => {
                frozen.spent_at = Some(self.billing.cx.now());
                self.remote.frozen = Some(frozen);
            }
            _ => {}
        }
        Err(fault.into())
    }

    async fn adopt(&mut self, customer: Customer) -> Result<(), Failure> {
        self.remote.frozen = None;
        (self.remote.customer, self.remote.customer_name) = (Some(customer.id), customer.name);
        self.remember().await
    }

    /// Lists, because search lags behind writes.
    async fn find_customer(&mut self, email: &str) -> Result<bool, Failure> {
        let page = |after: Option<String>| {
            after
                .into_iter()
                .fold(ListCustomer::new().email(email).limit(100), ListCustomer::starting_after)
        };
        let customers: Vec<Customer> = self.stripe.list(page).await?;
        match customers.into_iter().rfind(|customer| customer.metadata.is_for(self.tenant.id)) {
            Some(oldest) => self.adopt(oldest).await.map(|()| true),
            None => Ok(false),
        }
    }
}
