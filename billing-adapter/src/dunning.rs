//! Dunning: what happens while a subscription is unpaid. The tenant's admins get a notice and then
//! a last warning, and after that the tenant is suspended.
//!
//! # Invariants
//!
//! **A stage starts only right after Stripe has reported the subscription as unpaid.** Only a
//! successful sync calls [`BillingAccount::advance_dunning`]. So an outage, or a lost event about a
//! payment, cannot suspend a tenant that has paid.
//!
//! **The tenant always has time to pay after the last warning.** Each call advances by one stage at
//! most, and the warning sets the deadline anew. If the deadline passes while Stripe is down, the
//! tenant could not have paid either, so the warning is repeated.
//!
//! **A payment lifts only the suspension for non-payment.** A suspension by an admin is a separate
//! reason, and stays.

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::{Actor, DateTime, Result, text_enum};
use tenants::{Status, Suspension, Tenant};

use crate::BillingAccount;
use crate::events::{PaymentDue, PaymentSettled};
use crate::stripe::SubscriptionStatus;

/// If a suspension is overdue by more than this, there was probably an outage in which Stripe could
/// not take payments either. The tenant then gets another warning instead.
const MAX_SUSPENSION_DELAY: TimeDelta = TimeDelta::hours(1);

text_enum! {
    /// The stage that an unpaid account has reached: the first notice, the last warning, or
    /// suspension.
    Dunning {
        Notified = "notified",
        Warned = "warned",
        Suspended = "suspended",
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PaymentStatus {
    NothingOwed,
    Unpaid,
    /// There is no subscription yet, or its status is one that Tenantry does not know. Dunning
    /// neither advances nor ends.
    Unknown,
}

/// How long before the suspension the last warning is sent.
fn warning_period(grace_period: TimeDelta) -> TimeDelta {
    (grace_period / 2).min(TimeDelta::days(1))
}

/// Dunning leaves a tenant alone while it is onboarding, offboarding or deleted.
fn is_subject_to_dunning(tenant: &Tenant) -> bool {
    matches!(tenant.status, Status::Active | Status::Suspended)
}

impl BillingAccount {
    /// Whether the tenant owes money, going by the last status that Stripe reported.
    pub(crate) fn payment_status(&self) -> PaymentStatus {
        use SubscriptionStatus::*;

        if self.desired_price().is_none() {
            return PaymentStatus::NothingOwed;
        }
        match self.remote.subscription_status {
            Some(Active | Trialing) => PaymentStatus::NothingOwed,
            Some(Incomplete | IncompleteExpired | PastDue | Unpaid | Paused | Canceled) => {
                PaymentStatus::Unpaid
            }
            Some(Other(_)) | None => PaymentStatus::Unknown,
        }
    }

    /// When the next stage is due, if there is one.
    pub(crate) fn next_dunning_stage_at(&self, grace_period: TimeDelta) -> Option<DateTime> {
        match self.dunning? {
            Dunning::Notified => Some(self.suspend_at? - warning_period(grace_period)),
            Dunning::Warned => self.suspend_at,
            Dunning::Suspended => None,
        }
    }

    /// Call this when Stripe cannot be reached. If the suspension is due, the account goes back
    /// one stage, so that the last warning is repeated when Stripe is back.
    pub(crate) fn postpone_suspension(&mut self, now: DateTime) {
        if self.dunning == Some(Dunning::Warned) && self.suspend_at <= Some(now) {
            self.dunning = Some(Dunning::Notified);
        }
    }

    /// If nothing is owed any more, ends dunning and lifts the suspension for non-payment.
    pub(crate) async fn end_dunning_if_paid(
        &mut self,
        tx: &mut Tx,
        tenant: &mut Tenant,
    ) -> Result<()> {
        let is_paid = self.payment_status() == PaymentStatus::NothingOwed;
        if is_subject_to_dunning(tenant) && is_paid && self.dunning.is_some() {
            self.dunning = None;
            self.suspend_at = None;
            tx.record(&Actor::System, PaymentSettled { tenant_id: tenant.id }).await?;
            tenant.resume(tx, &Actor::System, &[Suspension::NonPayment]).await?;
        }
        Ok(())
    }

    /// Starts, advances or ends dunning. Call this only when the account has the status that
    /// Stripe has just reported.
    pub(crate) async fn advance_dunning(
        &mut self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        grace_period: TimeDelta,
    ) -> Result<()> {
        let now = tx.now();
        if !is_subject_to_dunning(tenant) {
            return Ok(());
        }
        self.end_dunning_if_paid(tx, tenant).await?;

        // After a cancellation at Stripe, the tenant may still use the period that it paid for.
        let has_paid_time_left = self.remote.has_status(SubscriptionStatus::Canceled)
            && self.remote.paid_until > Some(now);
        if self.payment_status() != PaymentStatus::Unpaid || has_paid_time_left {
            return Ok(());
        }
        let Some(stage) = self.due_stage(tenant, now, grace_period) else { return Ok(()) };

        let suspend_at = match stage {
            Dunning::Notified => now + grace_period,
            Dunning::Warned => now + warning_period(grace_period),
            Dunning::Suspended => now,
        };
        self.dunning = Some(stage);
        self.suspend_at = Some(suspend_at);
        if stage == Dunning::Suspended {
            tenant.suspend(tx, &Actor::System, Suspension::NonPayment).await?;
        }
        tx.record(&Actor::System, PaymentDue { tenant_id: tenant.id, stage, suspend_at }).await
    }

    /// The stage that an unpaid account must enter now, if any.
    fn due_stage(
        &self,
        tenant: &Tenant,
        now: DateTime,
        grace_period: TimeDelta,
    ) -> Option<Dunning> {
        let is_due = self.next_dunning_stage_at(grace_period).is_some_and(|at| at <= now);
        match self.dunning {
            None => Some(Dunning::Notified),
            Some(Dunning::Notified) => is_due.then_some(Dunning::Warned),
            Some(Dunning::Warned) => {
                if self.suspend_at < Some(now - MAX_SUSPENSION_DELAY) {
                    return Some(Dunning::Warned);
                }
                is_due.then_some(Dunning::Suspended)
            }
            // If an admin has resumed the tenant, it gets a new grace period.
            Some(Dunning::Suspended) => {
                let was_resumed = !tenant.suspensions.contains(&Suspension::NonPayment);
                was_resumed.then_some(Dunning::Notified)
            }
        }
    }
}
