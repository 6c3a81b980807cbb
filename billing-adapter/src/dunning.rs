//! Non-payment: a notice, a last warning, then suspension.
//!
//! A stage is entered only right after Stripe has said that the subscription is unpaid, so an
//! outage moves no one along.

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::{Actor, DateTime, Result, text_enum};
use tenants::{Status, Suspension, Tenant};

use crate::BillingAccount;
use crate::events::{PaymentDue, PaymentSettled};

/// If we come later than this to suspend, Stripe was probably unable to take the payment too.
const LATE: TimeDelta = TimeDelta::hours(1);

text_enum! {
    Dunning {
        Notified = "notified",
        Warned = "warned",
        Suspended = "suspended",
    }
}

/// How long before the suspension the last warning goes out.
fn warning_time(grace: TimeDelta) -> TimeDelta {
    (grace / 2).min(TimeDelta::days(1))
}

impl BillingAccount {
    /// Whether nothing is owed. A status that we do not know says neither.
    pub(crate) fn standing(&self) -> Option<bool> {
        match self.wanted_price().map(|_| self.remote.subscription_status.as_deref()) {
            None | Some(Some("active" | "trialing")) => Some(true),
            Some(Some(
                "incomplete" | "incomplete_expired" | "past_due" | "unpaid" | "paused" | "canceled",
            )) => Some(false),
            Some(_) => None,
        }
    }

    pub(crate) fn next_demand(&self, grace: TimeDelta) -> Option<DateTime> {
        match self.dunning? {
            Dunning::Notified => Some(self.suspend_at? - warning_time(grace)),
            Dunning::Warned => self.suspend_at,
            Dunning::Suspended => None,
        }
    }

    /// Stripe is out of reach at the deadline, so the last warning is given again once it is back.
    pub(crate) fn note_outage(&mut self, now: DateTime) {
        if self.dunning == Some(Dunning::Warned) && self.suspend_at <= Some(now) {
            self.dunning = Some(Dunning::Notified);
        }
    }

    /// Ends the demands, and their suspension, if nothing is owed.
    pub(crate) async fn settle(&mut self, tx: &mut Tx, tenant: &mut Tenant) -> Result<()> {
        let is_ours = matches!(tenant.status, Status::Active | Status::Suspended);
        if is_ours && self.standing() == Some(true) && self.dunning.take().is_some() {
            self.suspend_at = None;
            tx.record(&Actor::System, PaymentSettled { tenant_id: tenant.id }).await?;
            tenant.resume(tx, &Actor::System, &[Suspension::NonPayment]).await?;
        }
        Ok(())
    }

    pub(crate) async fn dun(
        &mut self,
        tx: &mut Tx,
        tenant: &mut Tenant,
        grace: TimeDelta,
    ) -> Result<()> {
        let (now, tenant_id) = (tx.now(), tenant.id);
        if !matches!(tenant.status, Status::Active | Status::Suspended) {
            return Ok(());
        }
        self.settle(tx, tenant).await?;
        let is_paid_up = self.remote.subscription_status.as_deref() == Some("canceled")
            && self.remote.paid_until > Some(now);
        let is_due = self.next_demand(grace).is_some_and(|at| at <= now);
        let warning = (Dunning::Warned, now + warning_time(grace));
        let (stage, suspend_at) = match self.dunning {
            _ if self.standing() != Some(false) || is_paid_up => return Ok(()),
            None => (Dunning::Notified, now + grace),
            // An admin has resumed it, which gives it a new grace period.
            Some(Dunning::Suspended) if !tenant.suspensions.contains(&Suspension::NonPayment) => {
                (Dunning::Notified, now + grace)
            }
            Some(Dunning::Notified) if is_due => warning,
            Some(Dunning::Warned) if self.suspend_at < Some(now - LATE) => warning,
            Some(Dunning::Warned) if is_due => (Dunning::Suspended, now),
            Some(_) => return Ok(()),
        };
        (self.dunning, self.suspend_at) = (Some(stage), Some(suspend_at));
        if stage == Dunning::Suspended {
            tenant.suspend(tx, &Actor::System, Suspension::NonPayment).await?;
        }
        tx.record(&Actor::System, PaymentDue { tenant_id, stage, suspend_at }).await
    }
}
