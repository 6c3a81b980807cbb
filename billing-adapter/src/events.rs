//! The audit events about billing accounts.

use foundation::{DateTime, TenantId};

use crate::Dunning;

foundation::events! {
    operator_only = false;

    AccountOpened = "billing.opened" { tenant_id: TenantId, tier: String, price: Option<String> }
    AccountCancelled = "billing.cancelled" { tenant_id: TenantId }
    AccountReopened = "billing.reopened" { tenant_id: TenantId }
    /// An unpaid account has entered a stage of dunning.
    PaymentDue = "billing.payment_due" { tenant_id: TenantId, stage: Dunning, suspend_at: DateTime }
    /// An admin has asked to pay after the subscription had ended, so a new one is started.
    Resubscribed = "billing.resubscribed" { tenant_id: TenantId }
    /// Nothing is overdue any more.
    PaymentSettled = "billing.settled" { tenant_id: TenantId }
    /// Someone at Stripe has moved the subscription to this tier's price.
    PlanChanged = "billing.plan_changed" { tenant_id: TenantId, tier: String }
}

foundation::events! {
    operator_only = true;

    SyncFailed = "billing.failed" { tenant_id: TenantId, error: String }
    SyncRetried = "billing.retried" { tenant_id: TenantId }
    UsageRefused = "billing.usage_refused" {
        tenant_id: TenantId, meter: String, quantity: i64, error: String,
    }
}
