//! Sending a tenant's admin to Stripe's own pages. No card ever reaches us.

use std::time::Duration;

use axum::http::StatusCode;
use foundation::{Actor, Error, Result, TenantId, text_enum};
use serde::{Deserialize, Serialize};
use stripe_billing::billing_portal_session::CreateBillingPortalSession;
use utoipa::ToSchema;

use crate::events::Resubscribed;
use crate::stripe::{Fault, Stripe};
use crate::sync::Sync;
use crate::{Billing, BillingAccount, SyncStatus, store};

const POLL: Duration = Duration::from_millis(100);
const POLLS: usize = 100;

text_enum! {
    /// An `invoice` is to be paid; the `portal` has the card, the plan and past invoices.
    LinkKind {
        Invoice = "invoice",
        Portal = "portal",
    }
}

#[derive(Serialize, ToSchema)]
pub struct PaymentLink {
    pub kind: LinkKind,
    /// Send the admin there at once: a portal's URL is short-lived.
    pub url: String,
}

#[derive(Deserialize)]
struct PortalSession {
    url: String,
}

impl Billing {
    /// Our page that leads to the link. It works for a suspended tenant too.
    pub fn page_url(&self, tenant: TenantId) -> String {
        self.cx.public_url.join(&format!("/portal/billing?tenant={tenant}"))
    }

    /// The open invoice, or else the portal. A subscription that has ended is begun anew, once its
    /// last invoice is paid.
    pub async fn payment_link(&self, actor: &Actor, tenant: TenantId) -> Result<PaymentLink> {
        actor.require_admin_of(tenant)?;
        actor.require_writer()?;
        let manual = || Error::conflict("billing_is_manual", "Payments are not taken online here.");
        let stripe = self.stripe.as_deref().ok_or_else(manual)?;
        stripe.require_closed_circuit().map_err(|_| unavailable())?;
        let mut tx = self.cx.db.begin().await?;
        let mut account = store::lock(&mut tx, tenant).await?;
        let is_settled = account.remote.invoice_url.is_none();
        if account.wanted_price().is_some() && account.remote.has_ended() && is_settled {
            account.change_plan(&mut tx).await?;
            tx.record(actor, Resubscribed { tenant_id: tenant }).await?;
        }
        tx.commit().await?;

        let account = self.once_synced(account).await?;
        if let Some(url) =
            account.remote.invoice_url.clone().filter(|_| account.standing() == Some(false))
        {
            return Ok(PaymentLink { kind: LinkKind::Invoice, url });
        }
        let customer = account.remote.customer.as_deref().ok_or_else(unavailable)?;
        if account.remote.subscription_status.as_deref() == Some("unpaid") {
            // If the key may not, or another click was first, the portal is of use all the same.
            let opened = open_latest(stripe, customer, &account).await.unwrap_or_else(|fault| {
                tracing::warn!(%fault, "cannot finalize an invoice at Stripe");
                None
            });
            self.check_payment(actor, tenant).await?;
            if let Some(url) = opened {
                return Ok(PaymentLink { kind: LinkKind::Invoice, url });
            }
        }
        let session =
            CreateBillingPortalSession::new().customer(customer).return_url(self.page_url(tenant));
        let session = stripe.call::<PortalSession>(&session).await.map_err(|fault| {
            tracing::warn!(%fault, "cannot open Stripe's billing portal");
            unavailable()
        })?;
        Ok(PaymentLink { kind: LinkKind::Portal, url: session.url })
    }

    /// Has Stripe asked now, for an admin who has just paid.
    pub async fn check_payment(&self, actor: &Actor, tenant: TenantId) -> Result<()> {
        actor.require_admin_of(tenant)?;
        let mut tx = self.cx.db.begin().await?;
        tx.enqueue_unless_queued(&Sync { tenant }).await?;
        tx.commit().await
    }

    /// The sync job makes the subscription, since only it can do so exactly once.
    async fn once_synced(&self, mut account: BillingAccount) -> Result<BillingAccount> {
        for _ in 0..POLLS {
            if !account.plan_pending || account.status == SyncStatus::Failed {
                return Ok(account);
            }
            tokio::time::sleep(POLL).await;
            account = store::find(&self.cx.db, account.tenant_id).await?.ok_or_else(unavailable)?;
        }
        Err(unavailable())
    }
}

/// Only its latest invoice revives an `unpaid` subscription, and the portal shows no drafts.
async fn open_latest(
    stripe: &Stripe,
    customer: &str,
    account: &BillingAccount,
) -> Result<Option<String>, Fault> {
    let all = stripe.subscriptions(customer).await?;
    let ours = all.iter().find(|one| Some(&one.id) == account.remote.subscription.as_ref());
    let Some(ours) = ours else { return Ok(None) };
    match ours.withheld_invoice() {
        Some(draft) => stripe.finalize(draft).await,
        None => Ok(ours.open_invoice_url()),
    }
}

fn unavailable() -> Error {
    let detail = "The payment provider cannot be reached. Try again in a few minutes.";
    Error::new(StatusCode::SERVICE_UNAVAILABLE, "provider_unavailable", detail)
}
