//! Jobs that react to billing events: payment reminders, and tier changes chosen at Stripe.
//!
//! They live here because they need identity and the workflows, which billing cannot import.

use billing_adapter::Dunning;
use billing_adapter::events::{PaymentDue, PlanChanged};
use foundation::events::Subscriptions;
use foundation::i18n::Message;
use foundation::idempotency::Idempotency;
use foundation::mail::Mail;
use foundation::outbox::{Failure, Handlers, Job, Lane, Lease};
use foundation::{Actor, DateTime, ErrorCode, TenantId};
use serde::{Deserialize, Serialize};

use crate::Onboarding;

pub fn subscribe(subscriptions: &mut Subscriptions) {
    subscriptions.on(|event: &PaymentDue| {
        Some(SendPaymentReminder {
            tenant: event.tenant_id,
            stage: event.stage,
            suspend_at: event.suspend_at,
        })
    });
    subscriptions.on(|event: &PlanChanged| Some(ApplyPlanChange { tenant: event.tenant_id }));
}

pub fn register(handlers: &mut Handlers, onboarding: &Onboarding) {
    handlers.on(onboarding, send_payment_reminder);
    handlers.on(onboarding, apply_plan_change);
}

/// Emails each of the tenant's admins about an unpaid invoice.
#[derive(Serialize, Deserialize)]
struct SendPaymentReminder {
    tenant: TenantId,
    stage: Dunning,
    suspend_at: DateTime,
}

impl Job for SendPaymentReminder {
    const KIND: &'static str = "billing.demand_payment";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

async fn send_payment_reminder(
    onboarding: Onboarding,
    job: SendPaymentReminder,
    lease: Lease,
) -> Result<(), Failure> {
    let services = &onboarding.services;
    let stage = job.stage;
    let mut tx = services.cx.db.begin().await?;
    let tenant = tenants::find(&tx, job.tenant).await?;

    for admin in services.identity.admin.admins_of(&tx, tenant.id).await? {
        let Some(to) = admin.email else { continue };
        let locale = admin.locale;
        let deadline = job.suspend_at.format("%Y-%m-%d %H:%M UTC");
        let consequence = match stage {
            Dunning::Suspended => locale.t(Message::MailPaymentLifts),
            Dunning::Notified | Dunning::Warned => locale.t(Message::payment_deadline(deadline)),
        };
        let (subject, lead) = match stage {
            Dunning::Notified => {
                (Message::mail_payment_notified_subject(&tenant.name), Message::MailPaymentNotified)
            }
            Dunning::Warned => {
                (Message::mail_payment_warned_subject(&tenant.name), Message::MailPaymentWarned)
            }
            Dunning::Suspended => (
                Message::mail_payment_suspended_subject(&tenant.name),
                Message::MailPaymentSuspended,
            ),
        };
        let mail = Mail {
            to,
            locale,
            subject: locale.t(subject),
            lead: locale.t(lead),
            action: locale.t(Message::PaymentPay),
            link: services.billing.page_url(tenant.id),
            details: vec![consequence, locale.t(Message::mail_workspace(&tenant.name))],
        };
        mail.queue(&services.cx, &mut tx, Some(tenant.id)).await?;
    }
    lease.complete(tx).await
}

/// Moves the tenant to the tier whose price the customer has chosen at Stripe.
#[derive(Serialize, Deserialize)]
struct ApplyPlanChange {
    tenant: TenantId,
}

impl Job for ApplyPlanChange {
    const KIND: &'static str = "billing.follow_plan";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

async fn apply_plan_change(
    onboarding: Onboarding,
    ApplyPlanChange { tenant }: ApplyPlanChange,
    lease: Lease,
) -> Result<(), Failure> {
    let services = &onboarding.services;
    // The job does not carry the tier, because the customer may have chosen another one since.
    let Some(tier) = services.billing.tier_chosen_at_provider(tenant).await? else { return Ok(()) };

    let started =
        onboarding.change_tier(&Actor::System, tenant, &tier, &Idempotency::default()).await;
    let Err(error) = started else { return Ok(()) };

    let is_temporary = error.code() == ErrorCode::WorkflowRunning || error.status.is_server_error();
    if is_temporary {
        return Err(Failure::transient(error));
    }

    // Stripe now bills a tier that the tenant is not on. Show that on the billing account.
    let mut tx = services.cx.db.begin().await?;
    services.billing.record_failed_tier_change(&mut tx, tenant, &error.detail).await?;
    lease.complete(tx).await
}
