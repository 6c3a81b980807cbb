//! What system admins can do with webhooks and their deliveries.

use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, Context, Error, ErrorCode, Permission, Result};

use crate::events::{DeliveryReplayed, WebhookCreated, WebhookDeleted, WebhookUpdated};
use crate::{
    Delivery, DeliveryId, DeliveryStatus, Webhook, WebhookId, WebhookSettings, jobs, store,
};

const MAX_WEBHOOKS: usize = 100;

/// Creates a webhook, and returns it with its signing secret.
pub async fn create(
    cx: &Context,
    actor: &Actor,
    settings: WebhookSettings,
    idempotency: &Idempotency,
) -> Result<Webhook> {
    actor.require_global(Permission::ManageWebhooks)?;
    let webhook = Webhook::new(cx, settings)?;

    let mut tx = cx.db.begin().await?;
    if let Some(earlier_id) = idempotency.claim(cx, &mut tx, actor, webhook.id.0).await? {
        let earlier = store::find(&tx, WebhookId(earlier_id)).await?;
        return with_secret(cx, earlier);
    }
    if store::all(&tx).await?.len() >= MAX_WEBHOOKS {
        let detail = format!("There are {MAX_WEBHOOKS} webhooks already, which is the limit.");
        return Err(Error::with_code(ErrorCode::TooManyWebhooks, detail));
    }
    store::save(&mut tx, &webhook).await?;
    tx.record(actor, WebhookCreated { tenant_id: None, webhook_id: webhook.id }).await?;
    tx.commit().await?;
    with_secret(cx, webhook)
}

fn with_secret(cx: &Context, mut webhook: Webhook) -> Result<Webhook> {
    webhook.secret = Some(webhook.open_secret(cx)?);
    Ok(webhook)
}

/// Lists webhooks, oldest first.
pub async fn list(cx: &Context, actor: &Actor, paging: &Paging) -> Result<Page<Webhook>> {
    actor.require_global(Permission::ReadWebhooks)?;
    paging.slice(store::all(&cx.db).await?, |webhook| (webhook.created_at, webhook.id))
}

pub async fn get(cx: &Context, actor: &Actor, id: WebhookId) -> Result<Webhook> {
    actor.require_global(Permission::ReadWebhooks)?;
    store::find(&cx.db, id).await
}

pub async fn update(
    cx: &Context,
    actor: &Actor,
    id: WebhookId,
    settings: WebhookSettings,
) -> Result<Webhook> {
    actor.require_global(Permission::ManageWebhooks)?;
    let mut tx = cx.db.begin().await?;
    let mut webhook = store::lock(&mut tx, id).await?;
    webhook.apply(cx, settings)?;
    store::save(&mut tx, &webhook).await?;
    let event = WebhookUpdated { tenant_id: None, webhook_id: id, enabled: webhook.enabled };
    tx.record(actor, event).await?;
    tx.commit().await?;
    Ok(webhook)
}

/// Deletes a webhook and its deliveries.
pub async fn delete(cx: &Context, actor: &Actor, id: WebhookId) -> Result<()> {
    actor.require_global(Permission::ManageWebhooks)?;
    let mut tx = cx.db.begin().await?;
    store::lock(&mut tx, id).await?;
    store::delete(&mut tx, id).await?;
    tx.record(actor, WebhookDeleted { tenant_id: None, webhook_id: id }).await?;
    tx.commit().await
}

/// Lists a webhook's deliveries, newest first.
pub async fn deliveries(
    cx: &Context,
    actor: &Actor,
    webhook_id: WebhookId,
    status: Option<DeliveryStatus>,
    paging: &Paging,
) -> Result<Page<Delivery>> {
    actor.require_global(Permission::ReadWebhooks)?;
    let webhook = store::find(&cx.db, webhook_id).await?;
    store::deliveries(&cx.db, webhook.id, status, paging).await
}

/// Sends a delivery's event again now. If that fails, the retry schedule starts from its beginning.
pub async fn replay(
    cx: &Context,
    actor: &Actor,
    webhook_id: WebhookId,
    delivery_id: DeliveryId,
) -> Result<Delivery> {
    actor.require_global(Permission::ManageWebhooks)?;
    let webhook = store::find(&cx.db, webhook_id).await?;
    if !webhook.enabled {
        let detail = "The webhook is disabled. Enable it first.";
        return Err(Error::with_code(ErrorCode::WebhookDisabled, detail));
    }

    let mut tx = cx.db.begin().await?;
    let mut delivery = store::lock_delivery(&mut tx, delivery_id)
        .await?
        .filter(|delivery| delivery.webhook_id == webhook_id)
        .ok_or_else(|| Error::not_found("delivery"))?;
    jobs::start_delivery(&mut tx, &mut delivery).await?;
    tx.record(actor, DeliveryReplayed { tenant_id: None, delivery_id }).await?;
    tx.commit().await?;
    Ok(delivery)
}
