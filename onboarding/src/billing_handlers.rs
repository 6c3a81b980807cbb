//! What follows from billing's events in other services: mail and tier changes.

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
    subscriptions.on(|&PaymentDue { tenant_id, stage, suspend_at }: &PaymentDue| {
        Some(DemandPayment { tenant: tenant_id, stage, suspend_at })
    });
    subscriptions.on(|event: &PlanChanged| Some(FollowPlan { tenant: event.tenant_id }));
}

pub fn register(handlers: &mut Handlers, onboarding: &Onboarding) {
    handlers.on(onboarding, demand_payment);
    handlers.on(onboarding, follow_plan);
}

#[derive(Serialize, Deserialize)]
struct DemandPayment {
    tenant: TenantId,
    stage: Dunning,
    suspend_at: DateTime,
}

impl Job for DemandPayment {
    const KIND: &'static str = "billing.demand_payment";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

async fn demand_payment(
    onboarding: Onboarding,
    job: DemandPayment,
    lease: Lease,
) -> Result<(), Failure> {
    let services = &onboarding.services;
    let mut tx = services.cx.db.begin().await?;
    let tenant = tenants::find(&tx, job.tenant).await?;
    for admin in services.identity.admins_of(&tx, tenant.id).await? {
        let Some(to) = admin.email else { continue };
        let (locale, stage) = (admin.locale, job.stage);
        let time = job.suspend_at.format("%Y-%m-%d %H:%M UTC");
        let consequence = match stage {
            Dunning::Suspended => locale.t("mail-payment-lifts"),
            _ => locale.with("payment-deadline", "time", time),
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

#[derive(Serialize, Deserialize)]
struct FollowPlan {
    tenant: TenantId,
}

impl Job for FollowPlan {
    const KIND: &'static str = "billing.follow_plan";

    fn lane(&self) -> Lane {
        Lane::Workflows
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant)
    }
}

/// It asks for the plan as it is now, since the customer may have changed it again.
async fn follow_plan(
    onboarding: Onboarding,
    FollowPlan { tenant }: FollowPlan,
    lease: Lease,
) -> Result<(), Failure> {
    let services = &onboarding.services;
    let Some(tier) = services.billing.chosen_tier(tenant).await? else { return Ok(()) };
    match onboarding.change_tier(&Actor::System, tenant, &tier, &Idempotency::default()).await {
        Err(error) if error.code == "workflow_running" || error.status.is_server_error() => {
            Err(Failure::transient(error))
        }
        Err(error) => {
            let mut tx = services.cx.db.begin().await?;
            services.billing.refuse_plan(&mut tx, tenant, &error.detail).await?;
            lease.commit(tx, None).await
        }
        Ok(_) => Ok(()),
    }
}
