//! Jobs that react to billing events: payment reminders, and tier changes chosen at Stripe.
//!
//! They live here because they need identity and the workflows, which billing cannot import.

use billing_adapter::Dunning;
use billing_adapter::events::{PaymentDue, PlanChanged};
use foundation::events::Subscriptions;
use foundation::idempotency::Idempotency;
use foundation::mail::Mail;
use foundation::outbox::{Failure, Handlers, Job, Lane, Lease};
use foundation::{Actor, DateTime, TenantId};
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

    for admin in services.identity.admins_of(&tx, tenant.id).await? {
        let Some(to) = admin.email else { continue };
        let locale = admin.locale;
        let deadline = job.suspend_at.format("%Y-%m-%d %H:%M UTC");
        let consequence = match stage {
            Dunning::Suspended => locale.t("mail-payment-lifts"),
            Dunning::Notified | Dunning::Warned => {
                locale.with("payment-deadline", "time", deadline)
            }
        };
        let mail = Mail {
            to,
            locale,
            subject: locale.with(
                &format!("mail-payment-{stage}-subject"),
                "workspace",
                &tenant.name,
            ),
            lead: locale.t(&format!("mail-payment-{stage}")),
            action: locale.t("payment-pay"),
            link: services.billing.page_url(tenant.id),
            details: vec![consequence, locale.with("mail-workspace", "workspace", &tenant.name)],
        };
        mail.queue(&services.cx, &mut tx, Some(tenant.id)).await?;
    }
    lease.commit(tx, None).await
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
    let Some(tier) = services.billing.chosen_tier(tenant).await? else { return Ok(()) };

    let started =
        onboarding.change_tier(&Actor::System, tenant, &tier, &Idempotency::default()).await;
    let Err(error) = started else { return Ok(()) };

    let is_temporary = error.code == "workflow_running" || error.status.is_server_error();
    if is_temporary {
        return Err(Failure::transient(error));
    }

    // Stripe now bills a tier that the tenant is not on. Show that on the billing account.
    let mut tx = services.cx.db.begin().await?;
    services.billing.refuse_plan(&mut tx, tenant, &error.detail).await?;
    lease.commit(tx, None).await
}
