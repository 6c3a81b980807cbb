//! A tenant's plan, usage and payment. The admins of a suspended tenant can still open this page.

use askama::Template;
use axum::response::Response;
use billing_adapter::usage::UsageTotal;
use billing_adapter::{BillingView, Dunning, ProviderKind};
use foundation::Result;
use foundation::i18n::Message;
use onboarding::{Services, TenantView};
use tenants::{Entitlements, Status};

use crate::request::{AdminRequest, Outcome};
use crate::ui::Success;
use crate::ui::charts::Bar;
use crate::ui::format::{group_digits, humanize};

#[derive(Template)]
#[template(path = "workspace/billing.html")]
struct BillingPage<'a> {
    request: &'a AdminRequest,
    tenant: &'a TenantView,
    account: Option<BillingView>,
    entitlements: Option<Entitlements>,
    seats: u64,
    usage: Vec<UsageTotal>,
}

impl BillingPage<'_> {
    fn seats_bar(&self, limit: &u64) -> Bar {
        Bar::new(self.seats.cast_signed(), 0, i64::try_from(*limit).unwrap_or(i64::MAX))
    }
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let Services { billing, identity, tenants, .. } = request.services();
    let actor = &request.actor;
    let tenant = request.require_tenant()?;
    let body = BillingPage {
        request: &request,
        tenant,
        account: billing.find(actor, tenant.id).await?,
        // This fails if the tenant's tier is no longer in the config. That must not stop a payment.
        entitlements: tenants.entitlements(actor, tenant.id).await.ok(),
        seats: identity.admin.seats_taken(actor, tenant.id).await?,
        usage: billing.recent_usage(actor, tenant.id).await?,
    };
    let is_overdue = body.account.as_ref().is_some_and(|account| account.dunning.is_some());
    let layout = request.layout(request.t(Message::PaymentTitle), &body)?;
    layout.live(is_overdue).allow_external_redirect().into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let billing = &request.services().billing;
    let tenant_id = request.require_tenant()?.id;
    match request.action() {
        "pay" => {
            let link = billing.payment_link(&request.actor, tenant_id).await?;
            Ok(Outcome::RedirectToUrl(link.url))
        }
        "check" => {
            billing.check_payment(&request.actor, tenant_id).await?;
            Ok(Outcome::Reload(Success::CheckingPayment))
        }
        _ => Ok(Outcome::ShowPage),
    }
}
