//! Links a tenant's admin to Stripe's hosted pages. Card details never pass through Tenantry.

use std::time::Duration;

use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use stripe_billing::billing_portal_session::CreateBillingPortalSession;
use utoipa::ToSchema;

use crate::dunning::PaymentStatus;
use crate::events::Resubscribed;
use crate::stripe::{Stripe, StripeError, SubscriptionStatus};
use crate::sync::SyncJob;
use crate::{Billing, BillingAccount, SyncStatus, store};

/// A request for a link waits for the sync job for at most `POLL_INTERVAL` times `MAX_POLLS`.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_POLLS: usize = 100;

text_enum! {
    /// Where a link leads: to an `invoice` that must be paid, or to the billing `portal`, which
    /// has the payment method, the plan and past invoices.
    LinkKind {
        Invoice = "invoice",
        Portal = "portal",
    }
}

/// A link to one of the payment provider's pages.
#[derive(Serialize, ToSchema)]
pub struct PaymentLink {
    pub kind: LinkKind,
    /// Redirect the admin to this URL at once, because a link to the portal expires soon.
    pub url: String,
}

#[derive(Deserialize)]
struct PortalSession {
    url: String,
}

impl Billing {
    /// The URL of Tenantry's own billing page for the tenant. It works while the tenant is
    /// suspended, and does not expire.
    pub fn page_url(&self, tenant: TenantId) -> String {
        self.cx.public_url.join(&format!("/portal/billing?tenant={tenant}"))
    }

    /// Returns a link to the open invoice or, if there is none, to Stripe's billing portal.
    ///
    /// If the subscription has ended and its last invoice is paid, a new one is started first.
    pub async fn payment_link(&self, actor: &Actor, tenant: TenantId) -> Result<PaymentLink> {
        actor.require(Permission::ManageBilling, tenant)?;
        let manual =
            || Error::with_code(ErrorCode::BillingIsManual, "Payments are not taken online here.");
        let stripe = self.stripe.as_deref().ok_or_else(manual)?;
        if stripe.is_down() {
            return Err(unavailable());
        }
        let account = self.resubscribe_if_ended(actor, tenant).await?;
        let account = self.wait_for_sync(account).await?;

        if account.payment_status() == PaymentStatus::Unpaid
            && let Some(url) = account.remote.invoice_url.clone()
        {
            return Ok(PaymentLink { kind: LinkKind::Invoice, url });
        }

        let customer = account.remote.customer.as_deref().ok_or_else(unavailable)?;
        if account.remote.has_status(SubscriptionStatus::Unpaid) {
            // This fails if the API key may not write invoices, or if a concurrent request has
            // finalized the invoice. The portal is still useful then.
            let finalized = finalize_latest_invoice(stripe, customer, &account).await;
            let invoice_url = finalized.unwrap_or_else(|error| {
                tracing::warn!(%error, "cannot finalize an invoice at Stripe");
                None
            });
            self.check_payment(actor, tenant).await?;
            if let Some(url) = invoice_url {
                return Ok(PaymentLink { kind: LinkKind::Invoice, url });
            }
        }

        let request =
            CreateBillingPortalSession::new().customer(customer).return_url(self.page_url(tenant));
        let session = stripe.call::<PortalSession>(&request).await.map_err(|error| {
            tracing::warn!(%error, "cannot open Stripe's billing portal");
            unavailable()
        })?;
        Ok(PaymentLink { kind: LinkKind::Portal, url: session.url })
    }

    /// Queues a sync, for an admin who has just paid and does not want to wait for Stripe's event.
    pub async fn check_payment(&self, actor: &Actor, tenant: TenantId) -> Result<()> {
        actor.require(Permission::ManageBilling, tenant)?;
        let mut tx = self.cx.db.begin().await?;
        tx.enqueue_unless_queued(&SyncJob { tenant }).await?;
        tx.commit().await
    }

    /// Asks for a new subscription if the last one has ended and has no open invoice.
    async fn resubscribe_if_ended(
        &self,
        actor: &Actor,
        tenant: TenantId,
    ) -> Result<BillingAccount> {
        let mut tx = self.cx.db.begin().await?;
        let mut account = store::lock(&mut tx, tenant).await?;
        if account.desired_price().is_some()
            && account.remote.subscription_has_ended()
            && account.remote.invoice_url.is_none()
        {
            account.save_plan_change(&mut tx).await?;
            tx.record(actor, Resubscribed { tenant_id: tenant }).await?;
        }
        tx.commit().await?;
        Ok(account)
    }

    /// Waits until the sync job has sent the account's changes, or has failed. A request does not
    /// create the subscription itself, because only that job can do so exactly once.
    async fn wait_for_sync(&self, mut account: BillingAccount) -> Result<BillingAccount> {
        for _ in 0..MAX_POLLS {
            if !account.plan_pending || account.status == SyncStatus::Failed {
                return Ok(account);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            account = store::find(&self.cx.db, account.tenant_id).await?.ok_or_else(unavailable)?;
        }
        Err(unavailable())
    }
}

/// Makes the latest invoice of an `unpaid` subscription payable, and returns its page.
///
/// Only paying that invoice makes the subscription active again. But Stripe leaves it as a draft,
/// and the portal does not show drafts.
async fn finalize_latest_invoice(
    stripe: &Stripe,
    customer: &str,
    account: &BillingAccount,
) -> Result<Option<String>, StripeError> {
    let subscriptions = stripe.subscriptions(customer).await?;
    let known_id = account.remote.subscription.as_ref();
    let known = subscriptions.iter().find(|subscription| Some(&subscription.id) == known_id);
    let Some(subscription) = known else { return Ok(None) };
    match subscription.unfinalized_invoice() {
        Some(draft) => stripe.finalize_invoice(draft).await,
        None => Ok(subscription.latest_invoice.payment_url()),
    }
}

fn unavailable() -> Error {
    let detail = "The payment provider cannot be reached. Try again in a few minutes.";
    Error::with_code(ErrorCode::ProviderUnavailable, detail)
}
