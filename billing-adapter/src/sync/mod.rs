//! The job that makes Stripe match a tenant's billing account, and records what Stripe has.
//!
//! A billing account has two halves. The desired state (the tier, its price, and whether the
//! account is cancelled) is written by operations, which never call Stripe inside a transaction.
//! The observed state, [`RemoteState`], is written by this job. There are two exceptions: adopting
//! an existing customer writes the observed state, and this job can write the price.
//!
//! The job's payload is only the tenant's id: each run
//! reads both halves, asks Stripe what it has now, and sends what is missing. So a job may run
//! twice, late or for no reason, and Stripe's events may be lost or arrive in any order.
//!
//! # Invariants
//!
//! **A tenant has one customer and at most one live subscription for its tier.** Its jobs share an
//! ordering key, so only one runs at a time. A request that creates something is stored before it
//! is sent, and every run resolves that request before it does anything else (see [`create`]). The
//! write that stores the request checks the job's lease, so a worker that has lost the job cannot
//! create anything new. If a second subscription appears anyway, the next run cancels it.
//!
//! **A change made during a run is not lost.** No transaction is open while Stripe is called, so
//! the desired state can change meanwhile. Each such change raises the account's `revision` and
//! queues another job. A run that finds a newer revision at its end saves only what it observed.
//! It does not mark the account as synced, and leaves that to the next job.
//!
//! **A change made at Stripe is not overwritten by accident.** The flag `plan_pending` says that
//! Tenantry has a change that Stripe has not received. Only then does the job create a subscription
//! or change its price. Without the flag, a different price means that someone changed the plan at
//! Stripe, so the job reports it and the tenant's tier follows. Likewise, a subscription that was
//! ended at Stripe stays ended until someone asks for a new one.
//!
//! **An outage fails no account and suspends no tenant.** After a temporary error the job is
//! retried without limit. Dunning advances only at the end of a run that succeeded, so it always
//! acts on a status that Stripe has just reported.
//!
//! **Usage is sent before a subscription is cancelled**, so that it can be on the final invoice.

mod create;
mod subscription;

use std::collections::HashMap;
use std::time::Duration;

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, DateTime, Result, TenantId};
use serde::{Deserialize, Serialize};
use stripe_core::customer::{CreateCustomer, UpdateCustomer};
use tenants::Tenant;

use self::subscription::PriceAtStripe;
use crate::account::RemoteState;
use crate::dunning::PaymentStatus;
use crate::events::PlanChanged;
use crate::stripe::{Customer, NewObject, PendingRequest, Stripe, TENANT_KEY};
use crate::{
    Billing, BillingAccount, BillingConfig, Dunning, ProviderKind, SyncStatus, store, usage,
};

/// The longest wait between two checks of an account that is unpaid or not synced.
const URGENT_CHECK_INTERVAL: TimeDelta = TimeDelta::hours(1);

#[derive(Serialize, Deserialize)]
pub struct SyncJob {
    pub tenant: TenantId,
}

impl Job for SyncJob {
    const KIND: &'static str = "billing.sync";

    fn lane(&self) -> Lane {
        Lane::Billing
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }

    fn ordering_key(&self) -> Option<String> {
        Some(self.tenant.to_string())
    }
}

/// One run of the job.
struct SyncRun<'a> {
    billing: &'a Billing,
    stripe: &'a Stripe,
    lease: Lease,
    tenant: Tenant,
    /// The account as it was when the run started.
    account: BillingAccount,
    /// What Stripe is known to have. Each response updates it.
    remote: RemoteState,
}

pub async fn run(billing: Billing, job: SyncJob, lease: Lease) -> Result<(), Failure> {
    let db = &billing.cx.db;
    let Some(account) = store::find(db, job.tenant).await? else { return Ok(()) };
    if account.provider != ProviderKind::Stripe {
        return Ok(());
    }
    let stripe = billing.stripe()?;
    let tenant = tenants::find(db, job.tenant).await?;
    let remote = account.remote.0.clone();

    let mut run = SyncRun { billing: &billing, stripe, lease, tenant, account, remote };
    let outcome = run.sync().await;
    run.save_outcome(outcome).await
}

impl SyncRun<'_> {
    /// Makes all of the run's calls to Stripe.
    async fn sync(&mut self) -> Result<PriceAtStripe, Failure> {
        self.resolve_pending_request().await?;

        let is_cancelled = self.account.cancelled_at.is_some();
        let had_customer = self.remote.customer.is_some();
        if !had_customer && !is_cancelled {
            self.create_customer().await?;
        }
        let Some(customer) = self.remote.customer.clone() else {
            return Ok(PriceAtStripe::AsDesired);
        };

        // The subscription comes before the name, so that a rejected name cannot block a
        // cancellation.
        let subscriptions =
            if had_customer { self.tier_subscriptions(&customer).await? } else { Vec::new() };
        let price = self.sync_subscription(&customer, &subscriptions).await?;

        let is_renamed = self.remote.customer_name.as_ref() != Some(&self.tenant.name);
        if is_renamed && !is_cancelled {
            let rename = UpdateCustomer::new(customer.as_str()).name(&self.tenant.name);
            self.remote.customer_name = self.stripe.call::<Customer>(&rename).await?.name;
        }
        Ok(price)
    }

    async fn create_customer(&mut self) -> Result<(), Failure> {
        let email = self.account.email.as_ref().map(ToString::to_string).unwrap_or_default();
        let request =
            CreateCustomer::new().name(&self.tenant.name).email(&email).metadata(self.metadata());
        let now = self.billing.cx.now();
        self.create(PendingRequest::new(NewObject::Customer { email }, &request, now)).await
    }

    /// The metadata that marks an object at Stripe as this tenant's.
    fn metadata(&self) -> HashMap<String, String> {
        HashMap::from([(TENANT_KEY.to_owned(), self.tenant.id.to_string())])
    }

    /// Saves the observed state. Fails if another worker has taken the job over.
    async fn save_remote(&self) -> Result<(), Failure> {
        let mut tx = self.billing.cx.db.begin().await?;
        store::save_remote(&mut tx, self.tenant.id, &self.remote).await?;
        self.lease.checkpoint(tx).await
    }

    /// Ends the run with one commit: the observed state, the sync status, the dunning stage and
    /// the time of the next check.
    async fn save_outcome(self, outcome: Result<PriceAtStripe, Failure>) -> Result<(), Failure> {
        let Self { billing, lease, account: at_start, remote, .. } = self;
        let mut tx = billing.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, at_start.tenant_id).await?;
        let mut account = store::lock(&mut tx, tenant.id).await?;
        store::save_remote(&mut tx, tenant.id, &remote).await?;
        account.remote.0 = remote;

        // If the desired state has changed during the run, the next job sets the status.
        let is_latest_revision = account.revision == at_start.revision;
        let mut retry = None;
        match outcome {
            Ok(price) => {
                if is_latest_revision {
                    account.record_success(&mut tx, price, &at_start.remote).await?;
                    let grace_period = billing.config.grace_period.0;
                    account.advance_dunning(&mut tx, &mut tenant, grace_period).await?;
                    usage::retry_if_rejected(&mut tx, &mut account).await?;
                }
            }
            Err(failure) if failure.is_permanent() => {
                if is_latest_revision {
                    account.mark_failed(&mut tx, failure.cause).await?;
                    account.end_dunning_if_paid(&mut tx, &mut tenant).await?;
                }
            }
            Err(failure) => {
                let is_error = !failure.is_waiting();
                if is_error && account.status == SyncStatus::Pending {
                    account.error = Some(failure.cause.clone());
                }
                if is_error || billing.is_provider_down() {
                    account.postpone_suspension(tx.now());
                }
                retry = Some(failure);
            }
        }

        account.next_check_at = account.next_check(tx.now(), &billing.config);
        store::save(&mut tx, &account).await?;
        lease.commit(tx, retry).await
    }
}

impl BillingAccount {
    /// Sets the sync status after a run in which every call to Stripe succeeded. `previous` is the
    /// observed state from before that run.
    async fn record_success(
        &mut self,
        tx: &mut Tx,
        price: PriceAtStripe,
        previous: &RemoteState,
    ) -> Result<()> {
        self.plan_pending = false;
        match price {
            PriceAtStripe::AsDesired => self.set_status(SyncStatus::Synced),
            PriceAtStripe::OfSameTier { price } => {
                self.price = Some(price);
                self.set_status(SyncStatus::Synced);
            }
            PriceAtStripe::OfOtherTier { tier } => {
                // A tier change that has failed is not started again at every check.
                let has_already_failed =
                    self.status == SyncStatus::Failed && previous.price == self.remote.price;
                if !has_already_failed {
                    self.set_status(SyncStatus::Pending);
                    let changed = PlanChanged { tenant_id: self.tenant_id, tier };
                    tx.record(&Actor::System, changed).await?;
                }
            }
            PriceAtStripe::Unrecognized { error } => self.mark_failed(tx, error).await?,
        }
        Ok(())
    }

    /// When to check the account at Stripe again, in case one of Stripe's events was lost. An
    /// account whose cancellation has reached Stripe needs no more checks.
    fn next_check(&self, now: DateTime, config: &BillingConfig) -> Option<DateTime> {
        if self.cancelled_at.is_some() && self.status == SyncStatus::Synced {
            return None;
        }

        // An abandoned tenant stays unpaid forever. It is not checked hourly, because Stripe
        // limits the number of reads in a month.
        let is_abandoned =
            self.dunning == Some(Dunning::Suspended) && self.remote.subscription_has_ended();
        let awaits_payment = self.payment_status() == PaymentStatus::Unpaid && !is_abandoned;
        let mut interval = config.reconcile_every.0;
        if awaits_payment || self.status != SyncStatus::Synced {
            interval = interval.min(URGENT_CHECK_INTERVAL);
        }

        let routine_check = now + interval;
        match self.next_dunning_stage_at(config.grace_period.0) {
            Some(stage_at) if stage_at > now => Some(stage_at.min(routine_check)),
            _ => Some(routine_check),
        }
    }
}

/// Makes the job run again after `seconds`, without counting this run as a failed attempt.
fn wait(reason: &str, seconds: u64) -> Failure {
    Failure::new(reason, Retry::Waiting(Duration::from_secs(seconds)))
}
