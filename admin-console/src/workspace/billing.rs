//! A tenant's plan, usage and payment. A suspended tenant's admin can still open it.

use askama::Template;
use axum::response::Response;
use billing_adapter::usage::UsageTotal;
use billing_adapter::{BillingView, Dunning, ProviderKind};
use foundation::Result;
use onboarding::{Services, TenantView};
use tenants::{Entitlements, Status};

use crate::ui::charts::Bar;
use crate::ui::labels::{figure, sentence};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "workspace/billing.html")]
struct BillingPage<'a> {
    v: &'a Visit,
    tenant: &'a TenantView,
    account: Option<BillingView>,
    entitlements: Option<Entitlements>,
    seats: u64,
    usage: Vec<UsageTotal>,
}

impl BillingPage<'_> {
    fn seats_of(&self, limit: &u64) -> Bar {
        Bar::new(self.seats.cast_signed(), 0, i64::try_from(*limit).unwrap_or(i64::MAX))
    }
}

pub async fn show(mut v: Visit) -> Result<Response> {
    act!(v, pay(&v));
    let (Services { billing, identity, tenants, .. }, actor) = (v.services(), &v.actor);
    let tenant = v.tenant()?;
    let page = BillingPage {
        v: &v,
        tenant,
        account: billing.find(actor, tenant.id).await?,
        // Absent for a tier that has left the config, which must not stop a payment.
        entitlements: tenants.entitlements(actor, tenant.id).await.ok(),
        seats: identity.seats_taken(actor, tenant.id).await?,
        usage: billing.recent_usage(actor, tenant.id).await?,
    };
    let is_owing = page.account.as_ref().is_some_and(|account| account.dunning.is_some());
    v.page(v.t("payment-title"), &page)?.live(is_owing).leaving_site().show()
}

async fn pay(v: &Visit) -> Result<Outcome> {
    let (billing, tenant) = (&v.services().billing, v.tenant()?.id);
    match v.action() {
        "pay" => Ok(Outcome::Leave(billing.payment_link(&v.actor, tenant).await?.url)),
        "check" => {
            billing.check_payment(&v.actor, tenant).await.map(|()| Outcome::Done("checking"))
        }
        _ => Ok(Outcome::Stay),
    }
}
